tactus_library(sim_control SOURCES sim_control_network.cc sim_metadata.cc
               USES tactus_common tactus_control_proto)

tactus_test(coordinator SOURCES rules_test.cc scenario_test.cc scripted_node.cc
            USES tactus_coordinator tactus_sim_control)
tactus_test(control SOURCES edges_test.cc USES tactus_control tactus_control_server)
