tactus_test(cache SOURCES pages_test.cc USES tactus_cache)
