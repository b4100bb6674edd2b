add_subdirectory(models)

tactus_library(history SOURCES history/checker.cc history/footprint.cc history/order_graph.cc
               USES tactus_common)

# The procedures are compiled once, for the simulator and for a real cluster's plugin.
add_library(tactus_workload_procedures OBJECT workload/procedures.cc workload/program.cc)
target_include_directories(tactus_workload_procedures PRIVATE ${PROJECT_SOURCE_DIR})
target_link_libraries(tactus_workload_procedures PRIVATE tactus_procedure_api)
tactus_add_plugin(sim_workload $<TARGET_OBJECTS:tactus_workload_procedures>)
# Nodes load all that is in lib/tactus, and this is only for tests that ask for it.
set_target_properties(sim_workload PROPERTIES
                      LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/plugins)

tactus_library(workload
               SOURCES workload/generator.cc workload/recorder.cc
                       $<TARGET_OBJECTS:tactus_workload_procedures>
               USES tactus_history tactus_procedure_api)

tactus_test(history_checker SOURCES checker_test.cc USES tactus_workload)

add_executable(tactus-sim chaos_points.cc client_network.cc cluster.cc faults.cc interactive_run.cc
                          main.cc poison.cc
                          reply_audit.cc scale.cc seeded_chaos.cc sessions.cc shape.cc
                          sim_client.cc simulation.cc world.cc)
target_link_libraries(tactus-sim PRIVATE tactus_workload tactus_node tactus_coordinator tactus_config
                      tactus_procedure tactus_call_batch tactus_dispatch tactus_interactive
                      tactus_sim_control tactus_sim_disk tactus_sim_fabric)

add_test(NAME sim_replay COMMAND tactus-sim --seeds 1..20 --nodes 3 --twice)
add_test(NAME sim_seeds COMMAND tactus-sim --seeds 1..400 --states)
add_test(NAME sim_scale COMMAND tactus-sim --scale --nodes 16 --protocol pt-occ)
add_test(NAME sim_scale_without_relay COMMAND tactus-sim --scale --nodes 4)
# A dozen snapshot transactions with many rows in common, which must not starve each other.
add_test(NAME sim_contention COMMAND tactus-sim --seed 1563)
set_tests_properties(sim_replay sim_seeds sim_scale sim_scale_without_relay sim_contention
                     PROPERTIES TIMEOUT ${TACTUS_TEST_SECONDS})

add_test(NAME planted_bugs_apply
         COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/plant_bugs.py --check)
tactus_python_test(chaos_points test_chaos_points.py)

add_test(NAME mutants_apply
         COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/mutate.py --check)
tactus_python_test(mutation_rules test_mutation_rules.py)
