add_executable(fault_load load.cc)
target_link_libraries(fault_load PRIVATE tactus_workload tactus_client tactus_config)
set_target_properties(fault_load PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
add_dependencies(fault_load sim_workload)

# A sanitizer would report its mistakes before the node could.
tactus_add_plugin(buggy_plugin buggy_plugin.cc)
target_compile_options(buggy_plugin PRIVATE -fno-sanitize=all)
add_dependencies(fault_load buggy_plugin)

add_executable(age_record age_record.cc)
target_link_libraries(age_record PRIVATE tactus_config tactus_coordinator tactus_metadata)
set_target_properties(age_record PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

add_library(slow_calls MODULE slow_calls.cc)
target_compile_options(slow_calls PRIVATE -fno-sanitize=all)
target_link_options(slow_calls PRIVATE -fno-sanitize=all)
set_target_properties(slow_calls PROPERTIES PREFIX "" CXX_VISIBILITY_PRESET default
                                            LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

tactus_python_test(faults_membership test_membership.py)
tactus_python_test(faults_ways_out test_ways_out.py)
tactus_python_test(faults_procedures test_procedures.py)
tactus_python_test(faults_under_load test_under_load.py)
tactus_python_test(faults_connections test_connections.py)
tactus_python_test(faults_running_out test_running_out.py)
tactus_python_test(faults_folders test_folders.py)
