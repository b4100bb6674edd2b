add_subdirectory(metadata)
add_subdirectory(service)

# It includes the interfaces of those two folders but links neither, so a simulation needs no gRPC.
tactus_library(coordinator
               SOURCES admission.cc clock_sync.cc cluster_record.cc coordinator.cc cut.cc
                       epoch_commit.cc eviction_policy.cc failure_detector.cc leader.cc
                       node_registry.cc placement.cc placement_planner.cc record_writer.cc
                       running_view.cc status_reporter.cc view_change.cc view_decider.cc
               procedure_control.cc
               USES tactus_common tactus_admin_proto tactus_control_proto)

add_executable(tactus-coordinator main.cc)
target_link_libraries(tactus-coordinator
                      PRIVATE tactus_config tactus_coordinator tactus_coordinator_service
                              tactus_dashboard tactus_metadata)
