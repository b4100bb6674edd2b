find_package(OpenSSL REQUIRED)

# Certificates, apart from gRPC's library, which the client does not load.
tactus_library(credentials SOURCES authority.cc credentials.cc gatekeeper.cc tls_probe.cc
               USES tactus_common tactus_config OpenSSL::SSL)

tactus_library(rpc SOURCES listener.cc rpc.cc USES tactus_credentials PkgConfig::GRPC)
