tactus_test(node SOURCES outcomes_test.cc recovery_test.cc working_memory_test.cc
            USES tactus_node tactus_fabric tactus_sim_disk)
tactus_test(procedure_stats SOURCES procedure_stats_test.cc USES tactus_calls)
