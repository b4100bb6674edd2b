tactus_add_plugin(bank bank_plugin.cc)

add_executable(bank_example bank_main.cc)
target_link_libraries(bank_example PRIVATE tactus_client)

# Not beside the installed plugins, which every node loads.
set_target_properties(bank PROPERTIES LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/examples)
set_target_properties(bank_example PROPERTIES OUTPUT_NAME bank
                      RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/examples)
