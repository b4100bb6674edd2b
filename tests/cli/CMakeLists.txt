tactus_test(cli SOURCES cli_test.cc USES tactus_cli)
target_compile_definitions(cli_test PRIVATE TACTUS_CLI_TESTS="${CMAKE_CURRENT_SOURCE_DIR}")

tactus_python_test(cli_shell test_shell.py)
tactus_python_test(cli_up test_up.py)
tactus_python_test(cli_operations test_operations.py)
tactus_python_test(cli_memory test_memory.py)
