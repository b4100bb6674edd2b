tactus_test(txn SOURCES credit_test.cc lock_word_test.cc remote_test.cc USES tactus_protocol tactus_fabric
            LABELS concurrent)
