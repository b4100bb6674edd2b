tactus_library(sim_disk SOURCES sim_disk.cc USES tactus_durable)
