tactus_library(cache
               SOURCES cache.cc cache_client.cc cache_server.cc cached_pages.cc lease_table.cc
                       page_directory.cc
               USES tactus_txn absl::flat_hash_map absl::function_ref absl::inlined_vector)
