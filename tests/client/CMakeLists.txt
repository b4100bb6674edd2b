tactus_test(client_dispatch SOURCES dispatch_test.cc health_test.cc
            USES tactus_client tactus_node_service tactus_admin_grpc)

tactus_add_plugin(client_test_plugin test_plugin.cc)
set_target_properties(client_test_plugin PROPERTIES
                      LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/plugins)
target_include_directories(client_test_plugin PRIVATE ${PROJECT_SOURCE_DIR})

tactus_test(client_cluster SOURCES api_test.cc isolation_test.cc
            USES tactus_client tactus_test_cluster)
target_compile_definitions(client_cluster_test PRIVATE
                           TACTUS_TEST_PLUGIN="$<TARGET_FILE:client_test_plugin>"
                           TACTUS_BANK_PLUGIN="$<TARGET_FILE:bank>")
add_dependencies(client_cluster_test client_test_plugin bank)

tactus_test(client_fork SOURCES fork_test.cc USES tactus_client tactus_test_cluster)

tactus_python_test(client_examples examples_test.py)
