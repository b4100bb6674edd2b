# Interactive transactions, over any Caller. It needs no network, so tests can run it in-process.
tactus_library(interactive SOURCES interactive/read_set.cc interactive/transaction.cc
                                   interactive/workspace.cc interactive/write_buffer.cc
               USES tactus_common tactus_wire)

tactus_library(client SOURCES client.cc snapshot.cc dispatch/dispatcher.cc
                              dispatch/dispatcher_loop.cc dispatch/pending_call.cc
                              rpc/coordinators.cc rpc/node_streams.cc
               USES tactus_interactive)
target_link_libraries(tactus_client PRIVATE tactus_admin_grpc tactus_config tactus_rpc)

tactus_public_library(client PARTS tactus_client tactus_interactive
                      HEADERS client/include common/include)
