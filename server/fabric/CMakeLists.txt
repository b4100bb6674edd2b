pkg_check_modules(VERBS REQUIRED IMPORTED_TARGET GLOBAL libibverbs)

tactus_library(fabric
               SOURCES conversation.cc descriptor.cc make_fabric.cc roster.cc
                       shm/sharing.cc shm/shm_fabric.cc shm/shm_link.cc
                       tcp/switchboard.cc tcp/tcp_fabric.cc
                       verbs/device.cc verbs/event_watch.cc verbs/greeter.cc verbs/path_finder.cc
                       verbs/ports.cc verbs/verbs_fabric.cc verbs/verbs_link.cc
               USES tactus_common PkgConfig::VERBS)
