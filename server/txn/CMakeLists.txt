tactus_library(txn
               SOURCES admission.cc block_pool.cc cluster_clock.cc fetch.cc footprint.cc install.cc
                       local_rows.cc lock_word.cc locking.cc ordered_locking.cc remote_lock.cc
                       remote_search.cc reservation.cc row_requests.cc scan.cc scratch.cc
                       transaction.cc validation.cc write_checks.cc write_credit.cc
               USES tactus_catalogue tactus_memory tactus_peer tactus_procedure_api)
