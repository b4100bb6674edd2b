find_package(Boost REQUIRED COMPONENTS context)

tactus_library(txn
               SOURCES catalogue.cc context.cc context_system.cc drtm.cc fetch.cc install.cc lease.cc lock_word.cc
                       locking.cc lt_occ.cc owner.cc peers.cc pt_occ.cc region.cc scan.cc
                       scheduler.cc transaction.cc validation.cc
               USES tactus_epoch tactus_procedure Boost::context)
