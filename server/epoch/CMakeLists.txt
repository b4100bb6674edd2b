tactus_library(epoch
               SOURCES applier.cc cluster_view.cc epoch_channel.cc gate.cc open_snapshots.cc
                       replicator.cc row_reader.cc row_writer.cc seal_exchange.cc snapshot_walk.cc
                       version_store.cc vote_exchange.cc worker_epochs.cc write_record.cc
               USES tactus_store tactus_common absl::flat_hash_map)
