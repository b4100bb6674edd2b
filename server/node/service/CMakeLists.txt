find_library(TACTUS_GRPC_REFLECTION grpc++_reflection REQUIRED)

tactus_library(node_service SOURCES call_batch.cc node_service.cc
               USES tactus_procedure_api tactus_wire tactus_rpc tactus_api_grpc tactus_health_grpc
                    ${TACTUS_GRPC_REFLECTION})
