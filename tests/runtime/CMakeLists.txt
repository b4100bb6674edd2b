tactus_test(runtime SOURCES scheduler_test.cc USES tactus_runtime LABELS concurrent)
