tactus_library(peer SOURCES peers.cc request_handlers.cc round.cc USES tactus_epoch tactus_runtime)
