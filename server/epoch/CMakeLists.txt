tactus_library(epoch
               SOURCES applier.cc gate.cc history.cc layout.cc row_writer.cc snapshot_walk.cc
                       stream.cc write_record.cc
               USES tactus_store tactus_common absl::flat_hash_map)
