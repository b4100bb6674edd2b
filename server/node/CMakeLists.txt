add_subdirectory(calls)

tactus_library(node
               SOURCES agent.cc checkpointer.cc compactor.cc crash_reporter.cc
                       doorbell_actor.cc garbage_collector.cc log_writer.cc
                       maintenance.cc node.cc node_state.cc partition_sizer.cc rebuild.cc recovery.cc
                       stall_watch.cc sync_timer.cc task_runner.cc view_worker.cc worker.cc
               USES tactus_calls tactus_durable tactus_control_proto)

add_subdirectory(link)
add_subdirectory(service)
add_subdirectory(daemon)
