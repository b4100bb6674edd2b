add_executable(tactus-fuzz main.cc client_targets.cc peer_targets.cc lock_targets.cc
                           storage_targets.cc)
target_link_libraries(tactus-fuzz PRIVATE tactus_cli tactus_fabric tactus_node_service
                                          tactus_sim_disk tactus_protocol PkgConfig::XXHASH)
target_compile_options(tactus-fuzz PRIVATE -Og)
# Sends tactus::invariant_broken() to main.cc, which throws where a node would stop.
target_link_options(tactus-fuzz PRIVATE LINKER:--wrap=_ZN6tactus16invariant_brokenEPKcS1_i)
set_target_properties(tactus-fuzz PROPERTIES
                      RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)

add_test(NAME fuzz COMMAND tactus-fuzz --seed 1)
set_tests_properties(fuzz PROPERTIES TIMEOUT 900)
