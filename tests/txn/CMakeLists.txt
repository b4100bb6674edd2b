tactus_test(txn SOURCES txn_test.cc USES tactus_txn tactus_fabric LABELS concurrent)
