tactus_test(config SOURCES config_test.cc memory_test.cc USES tactus_config)
target_compile_definitions(config_test PRIVATE TACTUS_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
