# Models of what surrounds the shipped code. Unit tests use them too.
tactus_library(sim_control SOURCES sim_control_network.cc sim_metadata.cc
               USES tactus_common tactus_control_proto)
tactus_library(sim_disk SOURCES sim_disk.cc USES tactus_durable)
tactus_library(sim_fabric SOURCES sim_network.cc USES tactus_common)
