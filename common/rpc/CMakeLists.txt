tactus_library(rpc SOURCES rpc.cc USES tactus_common PkgConfig::GRPC)
