tactus_test(durable SOURCES rocks_disk_test.cc storage_test.cc USES tactus_sim_disk)
target_compile_definitions(durable_test PRIVATE TACTUS_DURABLE_TESTS="${CMAKE_CURRENT_SOURCE_DIR}")
