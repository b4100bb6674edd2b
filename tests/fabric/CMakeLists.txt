tactus_library(sim_fabric SOURCES sim_network.cc USES tactus_common)

tactus_test(fabric SOURCES contract_test.cc parts_test.cc USES tactus_fabric tactus_sim_fabric
            LABELS concurrent)
