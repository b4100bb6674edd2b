tactus_library(fabric
               SOURCES conversation.cc descriptor.cc make_fabric.cc roster.cc
                       shm/sharing.cc shm/shm_fabric.cc shm/shm_link.cc
                       tcp/switchboard.cc tcp/tcp_fabric.cc
               USES tactus_common)
