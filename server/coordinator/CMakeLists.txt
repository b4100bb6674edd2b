tactus_library(coordinator
               SOURCES admission.cc clock_sync.cc coordinator.cc cut.cc epoch_commit.cc leader.cc
                       placement.cc quarantine.cc record.cc sessions.cc status.cc supervision.cc
                       view_change.cc
               USES tactus_common tactus_admin_proto tactus_control_proto)

add_executable(tactus-coordinator main.cc)
target_link_libraries(tactus-coordinator
                      PRIVATE tactus_config tactus_control_server tactus_coordinator
                              tactus_dashboard)
