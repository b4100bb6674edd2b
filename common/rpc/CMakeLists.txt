find_package(OpenSSL REQUIRED)

tactus_library(rpc SOURCES authority.cc credentials.cc gatekeeper.cc rpc.cc tls_probe.cc
               USES tactus_common tactus_config PkgConfig::GRPC OpenSSL::SSL)
