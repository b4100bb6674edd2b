# These run in an emulated guest, which needs the host's cores to itself.
set(guest ${CMAKE_CURRENT_SOURCE_DIR}/guest.sh --timeout 880)

add_test(NAME rdma_fabric COMMAND ${guest} $<TARGET_FILE:fabric_test> --gtest_filter=Rdma/*)
add_test(NAME rdma_txn COMMAND ${guest} $<TARGET_FILE:txn_test> --gtest_filter=Rdma/*)
add_test(NAME rdma_cluster
         COMMAND ${guest} env TACTUS_BIN=${PROJECT_BINARY_DIR}/bin
                 /usr/bin/python3 -B ${CMAKE_CURRENT_SOURCE_DIR}/cluster_runs.py)
set_tests_properties(rdma_fabric rdma_txn rdma_cluster PROPERTIES LABELS rdma RUN_SERIAL ON
                     TIMEOUT 900 FAIL_REGULAR_EXPRESSION "Running 0 tests;SKIPPED")
