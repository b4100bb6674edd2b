tactus_library(protocol
               SOURCES lt_occ.cc make_protocol.cc protocol.cc pt_occ.cc
                       drtm/drtm.cc drtm/htm.cc drtm/leases.cc drtm/region.cc
                       timestamp_order/timed_reads.cc timestamp_order/timestamp_order.cc
                       two_pl/lock_manager.cc two_pl/lock_service.cc two_pl/lock_set.cc
                       two_pl/lock_table.cc two_pl/two_pl.cc
               USES tactus_cache tactus_txn)
