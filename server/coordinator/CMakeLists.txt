add_subdirectory(metadata)
add_subdirectory(service)

# It includes the interfaces of those two folders but links neither, so a simulation needs no gRPC.
tactus_library(coordinator
               SOURCES admission.cc advice.cc clock_sync.cc cluster_record.cc coordinator.cc cut.cc
                       epoch_commit.cc eviction_policy.cc failure_detector.cc leader.cc
                       node_registry.cc placement.cc placement_planner.cc procedure_control.cc
                       rebuild_reasons.cc record_recovery.cc record_writer.cc running_view.cc
                       slow_disk_detector.cc stall_diagnosis.cc status_reporter.cc targets.cc
                       view_change.cc view_decider.cc
               USES tactus_common tactus_admin_proto tactus_control_proto)

add_executable(tactus-coordinator main.cc)
target_link_libraries(tactus-coordinator
                      PRIVATE tactus_config tactus_coordinator tactus_coordinator_service
                              tactus_dashboard tactus_metadata)
