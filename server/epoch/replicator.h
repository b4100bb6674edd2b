// Carries one worker's writes to their primaries and backups, and collects those that this node
// must log and apply.
#pragma once

#include <span>
#include <vector>

#include "server/epoch/epoch_channel.h"
#include "server/epoch/row_writer.h"

namespace tactus {

// Belongs to one worker in one view.
class Replicator {
 public:
  // An epoch's writes to this node's copies. The bytes stay put until the next epoch is gathered.
  struct Gathered {
    std::vector<std::string_view> chunks;  // All of them go to the log.
    size_t unapplied = 0;                  // This many, at the front, are for backups.
  };

  Replicator(EpochChannel& channel, RowWriter& writer, Chaos* chaos);

  // Encodes a write, keeps it if this node has a copy of the partition, and queues it for the
  // partition's followers. Returns its bytes, which last until the next call. `overwritten` is the
  // size of the old value, of which each copy keeps a before-image.
  std::string_view publish(const WriteRecord& record, size_t overwritten = 0);

  // Sends a primary the writes to rows that are locked there, each after the row's Offset.
  void send_installs(NodeId owner, Epoch epoch, std::string_view installs);

  // Sends all that is still queued for the epoch.
  void flush(Epoch epoch);

  // These take the bodies of a peer's kInstall and kReplicate messages.
  void take_installs(Epoch epoch, std::string_view installs);
  void take_replicas(Epoch epoch, std::string_view records);

  // What this worker has published in the epoch, with the values that it has overwritten.
  size_t published_bytes(Epoch epoch) const { return epochs_[epoch].published_bytes; }

  // The epoch's messages of writes: those sent, in the order of the view's peers, and those taken.
  std::span<const uint64_t> messages_sent(Epoch epoch) const { return epochs_[epoch].sent; }
  uint64_t messages_taken(Epoch epoch) const { return epochs_[epoch].taken; }

  // Ends an epoch whose writes have all arrived. The epoch before it must have committed, because
  // the memory of that one's chunks is reused.
  const Gathered& gather(Epoch epoch);

 private:
  // Each chunk holds whole records.
  struct Chunks {
    std::vector<Buffer> full;
    Buffer open;
  };

  struct EpochWrites {
    Chunks installed;              // Already written to this node's primaries.
    Chunks replicated;             // For its other copies, and applied once the epoch is gathered.
    std::vector<Buffer> outgoing;  // By position in the view's peers, as is `sent`.
    std::vector<uint64_t> sent;
    uint64_t taken = 0;
    size_t published_bytes = 0;
  };

  Buffer& chunk_of(Chunks& chunks);
  void recycle(Chunks& chunks);
  void send_writes(NodeId peer, MessageKind kind, Epoch epoch, std::string_view writes);
  void send_replicas(NodeId peer, Epoch epoch);

  EpochChannel& channel_;
  const ClusterView& view_;
  RowWriter& writer_;
  Chaos* chaos_;
  const size_t chunk_bytes_;
  const size_t batch_bytes_;
  PerEpoch<EpochWrites> epochs_;
  std::array<uint8_t, kMaxNodeId + 1> positions_{};  // Of each node in the view's peers.
  std::vector<Buffer> spare_chunks_;
  Buffer encoded_;  // A record for a partition of which this node has no copy.
  Gathered gathered_;
};

}  // namespace tactus
