add_executable(tactus-node fault_handler.cc last_words.cc node_threads.cc
                           main.cc memory_watch.cc metrics.cc)
target_link_libraries(tactus-node PRIVATE tactus_config tactus_coordinator_link tactus_durable
                                          tactus_fabric tactus_monitor tactus_node
                                          tactus_node_service tactus_procedure)
