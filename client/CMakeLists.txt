# Interactive transactions, over any Caller. It needs no network, so tests can run it in-process.
tactus_library(interactive SOURCES interactive/read_set.cc interactive/transaction.cc
                                   interactive/workspace.cc interactive/write_buffer.cc
               USES tactus_common tactus_wire)

# Routing and retries, with no thread and no network. The simulator runs this too.
tactus_library(dispatch SOURCES dispatch/core.cc dispatch/core_poll.cc dispatch/core_silence.cc
                                dispatch/pending_call.cc
               USES tactus_common tactus_wire)

pkg_check_modules(NGHTTP2 REQUIRED IMPORTED_TARGET GLOBAL libnghttp2)

tactus_library(client SOURCES client.cc snapshot.cc table_counter.cc dispatch/dispatcher.cc
                              rpc/client_socket.cc rpc/coordinators.cc rpc/fork_safety.cc
                              rpc/grpc_connection.cc rpc/name_lookup.cc rpc/node_streams.cc
                              rpc/procedure_totals.cc rpc/tls_session.cc rpc/unary_calls.cc
               USES tactus_dispatch tactus_interactive)
target_link_libraries(tactus_client PRIVATE tactus_admin_proto tactus_config tactus_credentials
                                            PkgConfig::NGHTTP2)

tactus_public_library(client PARTS tactus_client tactus_dispatch tactus_interactive
                      HEADERS client/include common/include)
