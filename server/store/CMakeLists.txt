tactus_library(store
               SOURCES arena.cc arena_mapping.cc btree.cc btree_write.cc compaction.cc find_all.cc
                       hash_table.cc hash_table_write.cc remote_hash.cc row_access.cc span_heap.cc
                       store.cc
               USES tactus_common)
