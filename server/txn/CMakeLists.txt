find_package(Boost REQUIRED COMPONENTS context)

tactus_library(txn
               SOURCES catalogue.cc context.cc context_system.cc drtm.cc fetch.cc install.cc
                       lease.cc lock_word.cc locking.cc lt_occ.cc owner.cc peers.cc protocol.cc
                       pt_occ.cc region.cc scan.cc scheduler.cc services.cc timestamp_order.cc
                       transaction.cc two_pl.cc validation.cc
                       cache/borrower.cc cache/copies.cc cache/directory.cc cache/lender.cc
                       locks/lock_manager.cc locks/lock_service.cc locks/lock_set.cc
                       locks/lock_table.cc
               USES tactus_epoch tactus_procedure Boost::context absl::flat_hash_map
                    absl::function_ref absl::inlined_vector)
