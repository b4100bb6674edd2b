pkg_check_modules(VERBS REQUIRED IMPORTED_TARGET GLOBAL libibverbs)

tactus_library(fabric
               SOURCES framed_stream.cc make_fabric.cc peer_directory.cc poller.cc system_calls.cc
                       shm/sharing.cc shm/shm_fabric.cc shm/shm_link.cc
                       tcp/tcp_connector.cc tcp/tcp_fabric.cc
                       verbs/async_event_monitor.cc verbs/device.cc verbs/path_resolver.cc
                       verbs/ports.cc verbs/queue_pair_handshake.cc verbs/verbs_fabric.cc
                       verbs/verbs_link.cc
               USES tactus_common PkgConfig::VERBS)
