add_executable(fault_load load.cc)
target_link_libraries(fault_load PRIVATE tactus_workload tactus_client tactus_config)
set_target_properties(fault_load PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
add_dependencies(fault_load sim_workload)

# A sanitizer would report its mistakes before the node could.
tactus_add_plugin(buggy_plugin buggy_plugin.cc)
target_compile_options(buggy_plugin PRIVATE -fno-sanitize=all)
add_dependencies(fault_load buggy_plugin)

tactus_python_test(faults_procedures test_procedures.py)
tactus_python_test(faults_under_load test_under_load.py)
tactus_python_test(faults_connections test_connections.py)
tactus_python_test(faults_running_out test_running_out.py)
tactus_python_test(faults_folders test_folders.py)
