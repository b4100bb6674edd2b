find_package(rapidcheck REQUIRED)

tactus_test(store SOURCES compaction_test.cc index_model_test.cc store_test.cc USES tactus_store rapidcheck)
tactus_test(store_stress SOURCES compaction_stress_test.cc stress_test.cc USES tactus_store LABELS concurrent)
