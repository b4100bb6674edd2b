find_library(TACTUS_ROCKSDB rocksdb REQUIRED)

tactus_library(durable
               SOURCES data_folder.cc direct_file.cc format.cc rocks_disk.cc rocks_options.cc
                       storage.cc
               USES tactus_common PkgConfig::XXHASH ${TACTUS_ROCKSDB})
