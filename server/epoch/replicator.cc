#include "server/epoch/replicator.h"

#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kChunkBytes = size_t{128} << 10;
constexpr size_t kReplicaBatchBytes = size_t{32} << 10;
constexpr size_t kMaxSpareChunks = 16;

// Empties a buffer, and frees its memory if a large write has made it grow.
void reset(Buffer& buffer) {
  if (buffer.capacity() > 2 * kChunkBytes) buffer = Buffer();
  buffer.clear();
}

// The offset comes from a peer, so the row's header is believed only as far as it fits the arena.
bool is_row_of(const Arena& arena, Offset offset, const WriteRecord& record) {
  if (raw(offset) % alignof(Row) != 0 || raw(offset) >= arena.size() - sizeof(Row)) return false;
  const Row& row = *arena.at<Row>(offset);
  const size_t slot_size = row.slot_size.load(std::memory_order_relaxed);
  return slot_size >= sizeof(Row) + record.key.size() + sizeof(Offset) &&
         slot_size <= arena.size() - raw(offset) &&
         row.table.load(std::memory_order_relaxed) == record.table && row.key() == record.key;
}

}  // namespace

Replicator::Replicator(EpochChannel& channel, RowWriter& writer, Chaos* chaos)
    : channel_(channel),
      view_(channel.view()),
      writer_(writer),
      chaos_(chaos),
      chunk_bytes_(shrinkable(chaos, "epoch.chunk_bytes", kChunkBytes)),
      batch_bytes_(shrinkable(chaos, "epoch.replica_batch_bytes", kReplicaBatchBytes)) {
  const std::vector<NodeId>& peers = view_.peers();
  for (size_t i = 0; i < peers.size(); ++i) positions_[raw(peers[i])] = static_cast<uint8_t>(i);
  for (EpochWrites& writes : epochs_) {
    writes.outgoing.resize(peers.size());
    writes.sent.resize(peers.size());
  }
}

std::string_view Replicator::publish(const WriteRecord& record, size_t overwritten) {
  const Epoch epoch = epoch_of(record.version);
  const Placement& placement = view_[record.partition];
  EpochWrites& writes = epochs_[epoch];
  encoded_.clear();
  Buffer& kept = placement.role == Role::kPrimary ? chunk_of(writes.installed)
                 : placement.role == Role::kNone  ? encoded_
                                                  : chunk_of(writes.replicated);
  const size_t start = kept.size();
  encode_record(record, epoch, kept);
  const std::string_view bytes = kept.view().substr(start);
  writes.published_bytes += bytes.size() + overwritten;
  for (const NodeId follower : placement.followers) {
    if (follower == view_.self()) continue;
    Buffer& outgoing = writes.outgoing[positions_[raw(follower)]];
    outgoing.put_raw(bytes);
    if (outgoing.size() >= batch_bytes_ || strikes(chaos_, Rarity::kEarlyFlush)) {
      send_replicas(follower, epoch);
    }
  }
  return bytes;
}

void Replicator::send_installs(NodeId owner, Epoch epoch, std::string_view installs) {
  send_writes(owner, MessageKind::kInstall, epoch, installs);
}

void Replicator::flush(Epoch epoch) {
  for (const NodeId peer : view_.peers()) send_replicas(peer, epoch);
}

void Replicator::take_installs(Epoch epoch, std::string_view installs) {
  EpochWrites& writes = epochs_[epoch];
  ++writes.taken;
  const Arena& arena = writer_.arena();
  for (Reader in(installs); !in.empty();) {
    const auto offset = in.fixed<Offset>();
    const std::string_view start = in.rest();
    const WriteRecord record = decode_record(in, epoch);
    TACTUS_CHECK(in.ok() && is_row_of(arena, offset, record));
    Row& row = *arena.at<Row>(offset);
    TACTUS_CHECK(row.stamp().version() < record.version);
    writer_.install(row, record);
    chunk_of(writes.installed).put_raw(start.substr(0, start.size() - in.rest().size()));
  }
}

void Replicator::take_replicas(Epoch epoch, std::string_view records) {
  EpochWrites& writes = epochs_[epoch];
  ++writes.taken;
  chunk_of(writes.replicated).put_raw(records);
}

const Replicator::Gathered& Replicator::gather(Epoch epoch) {
  EpochWrites& committed = epochs_[previous(epoch)];
  recycle(committed.installed);
  recycle(committed.replicated);
  reset(encoded_);

  EpochWrites& writes = epochs_[epoch];
  gathered_.chunks.clear();
  const auto list = [this](const Chunks& chunks) {
    for (const Buffer& chunk : chunks.full) gathered_.chunks.push_back(chunk.view());
    if (!chunks.open.empty()) gathered_.chunks.push_back(chunks.open.view());
  };
  list(writes.replicated);
  gathered_.unapplied = gathered_.chunks.size();
  list(writes.installed);
  std::ranges::fill(writes.sent, 0);
  writes.taken = writes.published_bytes = 0;
  return gathered_;
}

Buffer& Replicator::chunk_of(Chunks& chunks) {
  if (chunks.open.size() >= chunk_bytes_) {
    chunks.full.push_back(std::move(chunks.open));
    chunks.open = Buffer();
    if (!spare_chunks_.empty()) {
      chunks.open = std::move(spare_chunks_.back());
      spare_chunks_.pop_back();
    }
  }
  return chunks.open;
}

void Replicator::recycle(Chunks& chunks) {
  for (Buffer& chunk : chunks.full) {
    if (spare_chunks_.size() == kMaxSpareChunks || chunk.capacity() > 2 * kChunkBytes) continue;
    chunk.clear();
    spare_chunks_.push_back(std::move(chunk));
  }
  chunks.full.clear();
  reset(chunks.open);
}

void Replicator::send_writes(NodeId peer, MessageKind kind, Epoch epoch, std::string_view writes) {
  channel_.send(peer, kind, epoch, writes);
  ++epochs_[epoch].sent[positions_[raw(peer)]];
}

void Replicator::send_replicas(NodeId peer, Epoch epoch) {
  Buffer& outgoing = epochs_[epoch].outgoing[positions_[raw(peer)]];
  if (outgoing.empty()) return;
  send_writes(peer, MessageKind::kReplicate, epoch, outgoing.view());
  reset(outgoing);
}

}  // namespace tactus
