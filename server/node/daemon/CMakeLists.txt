add_executable(tactus-node main.cc metrics.cc)
target_link_libraries(tactus-node PRIVATE tactus_config tactus_control tactus_durable tactus_fabric
                                          tactus_monitor tactus_node tactus_node_service
                                          tactus_procedure)
