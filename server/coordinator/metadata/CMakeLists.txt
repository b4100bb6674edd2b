find_library(TACTUS_ROCKSDB rocksdb REQUIRED)

tactus_proto(etcd_proto etcd/etcd.proto)
tactus_proto(etcd_grpc etcd/etcd.proto GRPC USES tactus_etcd_proto)
tactus_library(metadata SOURCES etcd_client.cc etcd_metadata.cc rocks_metadata.cc
               USES tactus_etcd_grpc tactus_rpc ${TACTUS_ROCKSDB})
