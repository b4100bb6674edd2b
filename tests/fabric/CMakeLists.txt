tactus_library(sim_fabric SOURCES sim_network.cc USES tactus_common)
