tactus_library(coordinator_service SOURCES control_server.cc
               USES tactus_admin_grpc tactus_control_grpc tactus_rpc)
