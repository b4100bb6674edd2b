# The checker stands in for ThreadSanitizer's runtime and for the allocator, so it goes with no
# sanitizer. It relies on the calls that g++ emits.
if(TACTUS_SANITIZE OR NOT CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  return()
endif()
find_package(Boost REQUIRED COMPONENTS context)

# The shipped files whose atomic accesses are steps. They are compiled a second time, and take the
# place of their twins in the libraries. The checker does not see the accesses of any other file, so
# list each one that touches a word for which a scenario's threads race.
set(shipped store/btree.cc store/btree_write.cc store/compaction.cc store/find_all.cc
            store/hash_table.cc store/hash_table_write.cc store/row_access.cc
            epoch/applier.cc epoch/gate.cc epoch/replicator.cc epoch/row_reader.cc
            epoch/row_writer.cc
            peer/peers.cc peer/round.cc
            txn/fetch.cc txn/install.cc txn/local_rows.cc txn/locking.cc txn/validation.cc
            protocol/drtm/drtm.cc protocol/lt_occ.cc protocol/pt_occ.cc
            protocol/timestamp_order/timed_reads.cc protocol/timestamp_order/timestamp_order.cc
            node/garbage_collector.cc node/recovery.cc)
list(TRANSFORM shipped PREPEND ${PROJECT_SOURCE_DIR}/server/)
set(instrumented ${shipped} checker_scenarios.cc cluster.cc index_scenarios.cc row_scenarios.cc
                 transaction_scenarios.cc)
set(instrumentation -O1 -g1 -fsanitize=thread --param=tsan-instrument-func-entry-exit=0
                    -include ${CMAKE_CURRENT_SOURCE_DIR}/spin_hook.h)
set_source_files_properties(${instrumented} PROPERTIES COMPILE_OPTIONS "${instrumentation}")

# Instrumented files come first, so that the linker keeps their copy of each function.
add_executable(tactus-interleave ${instrumented} explorer.cc hooks.cc machine.cc main.cc memory.cc
                                 script.cc trace.cc)
target_link_libraries(tactus-interleave PRIVATE tactus_node Boost::context absl::flat_hash_map)
target_link_options(tactus-interleave PRIVATE LINKER:--allow-multiple-definition)
foreach(function mmap mprotect munmap pthread_mutex_lock pthread_mutex_trylock pthread_mutex_unlock
                 pthread_rwlock_rdlock pthread_rwlock_trywrlock pthread_rwlock_unlock
                 pthread_rwlock_wrlock)
  target_link_options(tactus-interleave PRIVATE LINKER:--wrap=${function})
endforeach()

add_test(NAME interleave COMMAND tactus-interleave)
set_tests_properties(interleave PROPERTIES TIMEOUT ${TACTUS_TEST_SECONDS})
