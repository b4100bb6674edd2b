if(TARGET tactus_node_service)
  tactus_test(client_dispatch SOURCES dispatch_test.cc
              USES tactus_client tactus_node_service tactus_admin_grpc LABELS concurrent)
endif()
