tactus_test(procedure SOURCES key_test.cc registry_test.cc sandbox_test.cc wire_test.cc
            USES tactus_sandbox tactus_api_proto tactus_builtins_proto tactus_client
                 tactus_test_cluster)

set(plugin_dir ${CMAKE_CURRENT_BINARY_DIR}/plugins)
target_compile_definitions(procedure_test PRIVATE TACTUS_TEST_PLUGINS="${plugin_dir}")
tactus_add_plugin(loader_plugin loader_plugin.cc)
tactus_add_plugin(future_plugin loader_plugin.cc)
tactus_add_plugin(script_plugin script_plugin.cc)
target_compile_definitions(future_plugin PRIVATE TACTUS_TEST_ABI=999)
set_target_properties(loader_plugin future_plugin script_plugin
                      PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${plugin_dir})
add_dependencies(procedure_test loader_plugin future_plugin script_plugin)

add_library(helper_library SHARED helper_library.cc)
tactus_add_plugin(dependent_plugin dependent_plugin.cc)
target_link_libraries(dependent_plugin PRIVATE helper_library)
set_target_properties(dependent_plugin PROPERTIES BUILD_WITH_INSTALL_RPATH ON INSTALL_RPATH $ORIGIN)
set_target_properties(helper_library dependent_plugin
                      PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${plugin_dir})

tactus_python_test(procedure_plugins test_plugins.py)
