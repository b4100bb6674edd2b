tactus_test(node SOURCES outcomes_test.cc recovery_test.cc working_memory_test.cc
            USES tactus_node tactus_fabric tactus_sim_disk)
