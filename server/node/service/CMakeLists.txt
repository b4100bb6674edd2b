find_library(TACTUS_GRPC_REFLECTION grpc++_reflection REQUIRED)

tactus_library(call_batch SOURCES call_batch.cc USES tactus_procedure_api tactus_wire)
tactus_library(node_service SOURCES node_service.cc
               USES tactus_call_batch tactus_rpc tactus_api_grpc tactus_health_grpc
                    ${TACTUS_GRPC_REFLECTION})
