tactus_add_plugin(memory_plugin plugin.cc)
target_include_directories(memory_plugin PRIVATE ${PROJECT_SOURCE_DIR})
set_target_properties(memory_plugin PROPERTIES
                      LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/plugins)

add_executable(memory_load load.cc)
target_link_libraries(memory_load PRIVATE tactus_client tactus_config)
set_target_properties(memory_load PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
add_dependencies(memory_load memory_plugin)

tactus_python_test(memory_limit_uses test_uses.py)
tactus_python_test(memory_limit_churn test_churn.py)
if(TACTUS_SANITIZE)
  # A sanitizer's own memory would count as the node's.
  set_property(TEST memory_limit_uses memory_limit_churn APPEND PROPERTY
               ENVIRONMENT TACTUS_IGNORE_RESIDENT=1)
endif()
