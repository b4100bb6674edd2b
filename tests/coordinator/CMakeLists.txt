tactus_test(coordinator SOURCES rules_test.cc scenario_test.cc scripted_node.cc
            USES tactus_coordinator tactus_sim_control)
tactus_test(control SOURCES edges_test.cc
            USES tactus_coordinator_link tactus_coordinator_service tactus_metadata)
