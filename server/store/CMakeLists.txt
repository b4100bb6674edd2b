tactus_library(store
               SOURCES arena.cc btree.cc btree_write.cc find_all.cc hash_table.cc
                       hash_table_write.cc remote_hash.cc row_access.cc store.cc
               USES tactus_common)
