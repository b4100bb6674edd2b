pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET GLOBAL libxxhash)

tactus_library(durable SOURCES format.cc storage.cc USES tactus_common PkgConfig::XXHASH)
