tactus_test(protocol
            SOURCES cache_test.cc drtm_test.cc large_reply_test.cc lock_table_test.cc
                    malformed_request_test.cc timestamp_order_test.cc two_pl_test.cc
            USES tactus_protocol tactus_fabric LABELS concurrent)
