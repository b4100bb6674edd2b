find_library(TACTUS_ROCKSDB rocksdb REQUIRED)

# A node's side.
tactus_library(control SOURCES grpc_link.cc USES tactus_control_grpc tactus_rpc)

# A coordinator's side.
tactus_proto(etcd_proto etcd/etcd.proto)
tactus_proto(etcd_grpc etcd/etcd.proto GRPC USES tactus_etcd_proto)
tactus_library(control_server
               SOURCES control_server.cc etcd_client.cc etcd_metadata.cc rocks_metadata.cc
               USES tactus_admin_grpc tactus_control_grpc tactus_etcd_grpc tactus_rpc
                    ${TACTUS_ROCKSDB})
