pkg_check_modules(XXHASH REQUIRED IMPORTED_TARGET GLOBAL libxxhash)
find_library(TACTUS_ROCKSDB rocksdb REQUIRED)

tactus_library(durable
               SOURCES data_folder.cc format.cc rocks_disk.cc rocks_options.cc storage.cc wal_file.cc
               USES tactus_common PkgConfig::XXHASH ${TACTUS_ROCKSDB})
