tactus_library(sim_control SOURCES sim_control_network.cc sim_metadata.cc
               USES tactus_common tactus_control_proto)
