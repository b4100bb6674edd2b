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

add_executable(tactus-sim clients.cc cluster.cc courier.cc faults.cc main.cc scale.cc shape.cc
                          simulation.cc world.cc)
target_link_libraries(tactus-sim PRIVATE tactus_workload tactus_node tactus_coordinator tactus_config
                      tactus_procedure tactus_wire tactus_sim_control tactus_sim_disk
                      tactus_sim_fabric)

add_test(NAME sim_replay COMMAND tactus-sim --seeds 1..20 --nodes 3 --twice)
add_test(NAME sim_seeds COMMAND tactus-sim --seeds 1..400)
add_test(NAME sim_scale COMMAND tactus-sim --scale --nodes 16 --protocol pt-occ)
add_test(NAME sim_scale_without_relay COMMAND tactus-sim --scale --nodes 4)
set_tests_properties(sim_replay sim_seeds sim_scale sim_scale_without_relay
                     PROPERTIES TIMEOUT ${TACTUS_TEST_SECONDS})

add_test(NAME planted_bugs_apply
         COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/plant_bugs.py --check)
