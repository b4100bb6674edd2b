tactus_test(txn SOURCES cache_test.cc lock_table_test.cc pessimistic_test.cc txn_test.cc
            USES tactus_txn tactus_fabric LABELS concurrent)
