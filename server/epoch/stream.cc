#include "server/epoch/stream.h"

#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kChunkBytes = size_t{128} << 10;
constexpr size_t kReplicaBatchBytes = size_t{32} << 10;
constexpr size_t kMaxSpareChunks = 32;
constexpr size_t kMaxEpochBytes = size_t{16} << 20;
constexpr size_t kMaxBacklogBytes = size_t{16} << 20;

enum SealFlag : uint8_t { kWrote = 1, kOpensSnapshot = 2, kFull = 4 };

// The offset comes from a peer, so the header is believed only as far as it fits.
bool is_row_of(const Arena& arena, Offset offset, const WriteRecord& record) {
  if (raw(offset) % alignof(Row) != 0 || raw(offset) >= arena.size() - sizeof(Row)) return false;
  const Row& row = *arena.at<Row>(offset);
  const size_t slot_size = row.slot_size.load(std::memory_order_relaxed);
  return slot_size >= sizeof(Row) + record.key.size() + sizeof(Offset) &&
         slot_size <= arena.size() - raw(offset) &&
         row.table.load(std::memory_order_relaxed) == record.table && row.key() == record.key;
}

}  // namespace

EpochStream::EpochStream(const Parts& parts)
    : parts_(parts),
      applier_(parts.writer, /*undoable=*/true),
      sealed_(previous(parts.layout.cut().next)),
      gathered_(sealed_),
      vote_sent_(sealed_) {
  const std::vector<NodeId>& peers = parts.layout.peers();
  for (size_t i = 0; i < peers.size(); ++i) peers_[raw(peers[i])] = {i, next(sealed_)};
  for (Slot& each : slots_) {
    each.outgoing.resize(peers.size());
    each.sent.resize(peers.size());
  }
}

std::string_view EpochStream::publish(const WriteRecord& record) {
  const Epoch epoch = epoch_of(record.version);
  const Placement& placement = parts_.layout[record.partition];
  Slot& open = slot(epoch);
  encoded_.clear();
  Buffer& first = placement.role == Role::kPrimary ? chunk_of(open.installed)
                  : placement.role == Role::kNone  ? encoded_
                                                   : chunk_of(open.replicated);
  const size_t start = first.size();
  encode_record(record, epoch, first);
  const std::string_view bytes = first.view().substr(start);
  open.wrote_here = true;
  open.bytes += bytes.size();
  for (const NodeId follower : placement.followers) {
    if (follower == parts_.layout.self()) continue;
    Buffer& outgoing = open.outgoing[peers_[raw(follower)].position];
    outgoing.put_raw(bytes);
    if (outgoing.size() >= kReplicaBatchBytes || strikes(parts_.chaos, Rarity::kEarlyFlush)) {
      send_replicas(follower, epoch);
    }
  }
  return bytes;
}

void EpochStream::send_installs(NodeId owner, Epoch epoch, std::string_view installs) {
  send_writes(owner, MessageKind::kInstall, epoch, installs);
}

void EpochStream::open_snapshot(const EpochGuard& guard) {
  slot(guard.epoch()).opens_snapshot = true;
  OpenSnapshot& snapshot = snapshots_[guard.epoch()];
  ++snapshot.users;
  snapshot.opened = parts_.clock.now();
}

void EpochStream::close_snapshot(Epoch snapshot) {
  const auto open = snapshots_.find(snapshot);
  // One that is not sealed yet has not been handed to anybody.
  if (open == snapshots_.end() || snapshot > sealed_ || --open->second.users > 0) return;
  snapshots_.erase(open);
  closed_snapshots_.push_back(snapshot);
}

void EpochStream::on_message(NodeId peer, MessageHeader header, std::string_view body) {
  const Epoch epoch = header.epoch;
  if (header.kind == MessageKind::kVote) return take_vote(peer, epoch);
  TACTUS_CHECK(epoch > gathered_ && raw(epoch) <= raw(gathered_) + 2);
  if (header.kind == MessageKind::kSeal) {
    note_entered(peer, next(epoch));
    take_seal(peer, epoch, body);
    return;
  }
  if (header.kind == MessageKind::kSealForRelay) return relay_seal(peer, epoch, body);
  if (header.kind == MessageKind::kRelayedSeals) return take_relayed_seals(epoch, body);
  note_entered(peer, epoch);
  ++slot(epoch).received;
  if (header.kind == MessageKind::kInstall) {
    install(epoch, body);
  } else {
    TACTUS_CHECK(header.kind == MessageKind::kReplicate);
    chunk_of(slot(epoch).replicated).put_raw(body);
  }
}

bool EpochStream::poll() {
  bool progressed = false;
  if (const Epoch closing = next(sealed_);
      parts_.gate.entered() > closing && slot(closing).active == 0) {
    seal(closing);
    progressed = true;
  }
  if (const Epoch closing = next(gathered_);
      slot(closing).seals == parts_.layout.members().size() &&
      slot(closing).received >= slot(closing).due) {
    gather(closing);
    progressed = true;
  }
  return send_vote() || progressed;
}

bool EpochStream::send_vote() {
  const Epoch voted = parts_.gate.voted();
  if (voted <= vote_sent_ || !parts_.carries_votes || !is_direct()) return false;
  vote_sent_ = voted;
  for (const NodeId peer : parts_.layout.peers()) send(peer, MessageKind::kVote, voted, {});
  parts_.endpoint.flush();
  return true;
}

void EpochStream::take_vote(NodeId peer, Epoch epoch) {
  TACTUS_CHECK(epoch <= sealed_ && is_direct());  // Nobody votes without this worker's seal.
  peers_[raw(peer)].voted = epoch;
  for (const NodeId each : parts_.layout.peers()) epoch = std::min(epoch, peers_[raw(each)].voted);
  parts_.gate.on_peers_voted(epoch);
}

void EpochStream::note_entered(NodeId peer, Epoch epoch) {
  Epoch& entered = peers_[raw(peer)].entered;
  if (epoch <= entered) return;
  entered = epoch;
  parts_.gate.enter(epoch);
}

bool EpochStream::is_full(NodeId node) const {
  return node == parts_.layout.self() ? parts_.writer.arena().at_limit() : peers_[raw(node)].full;
}

bool EpochStream::congested() const {
  return slots_[raw(parts_.gate.entered()) % slots_.size()].bytes > kMaxEpochBytes ||
         parts_.endpoint.backlog_bytes() > kMaxBacklogBytes;
}

Buffer& EpochStream::chunk_of(Chunks& chunks) {
  if (chunks.open.size() >= kChunkBytes) {
    chunks.full.push_back(std::move(chunks.open));
    chunks.open = Buffer();
    if (!spare_.empty()) {
      chunks.open = std::move(spare_.back());
      spare_.pop_back();
    }
  }
  return chunks.open;
}

void EpochStream::recycle(Chunks& chunks) {
  for (Buffer& chunk : chunks.full) {
    if (spare_.size() == kMaxSpareChunks || chunk.capacity() > 4 * kChunkBytes) continue;
    chunk.clear();
    spare_.push_back(std::move(chunk));
  }
  chunks.full.clear();
  chunks.open.clear();
}

void EpochStream::send(NodeId peer, MessageKind kind, Epoch epoch, std::string_view body) {
  const MessageHeader header{kind, epoch};
  parts_.endpoint.send(peer, {reinterpret_cast<const char*>(&header), sizeof header}, body);
  ++messages_sent_;
}

void EpochStream::send_writes(NodeId peer, MessageKind kind, Epoch epoch, std::string_view writes) {
  send(peer, kind, epoch, writes);
  ++slot(epoch).sent[peers_[raw(peer)].position];
}

void EpochStream::send_replicas(NodeId peer, Epoch epoch) {
  Buffer& outgoing = slot(epoch).outgoing[peers_[raw(peer)].position];
  if (outgoing.empty()) return;
  send_writes(peer, MessageKind::kReplicate, epoch, outgoing.view());
  outgoing.clear();
}

void EpochStream::install(Epoch epoch, std::string_view installs) {
  const Arena& arena = parts_.writer.arena();
  for (Reader in(installs); !in.empty();) {
    const auto offset = in.fixed<Offset>();
    const std::string_view start = in.rest();
    const WriteRecord record = decode_record(in, epoch);
    TACTUS_CHECK(in.ok() && is_row_of(arena, offset, record));
    Row& row = *arena.at<Row>(offset);
    const Stamp before = row.stamp();
    TACTUS_CHECK(before.version() < record.version);
    begin_write(row);
    parts_.writer.write(row, before, record, /*undoable=*/true);
    row.lock.store(0, std::memory_order_release);
    chunk_of(slot(epoch).installed).put_raw(start.substr(0, start.size() - in.rest().size()));
  }
}

void EpochStream::seal(Epoch epoch) {
  if (!snapshots_.empty()) {
    const Instant expired = parts_.clock.now() - parts_.snapshot_max_age;
    while (!snapshots_.empty() && snapshots_.begin()->first < epoch &&
           snapshots_.begin()->second.opened < expired) {
      closed_snapshots_.push_back(snapshots_.extract(snapshots_.begin()).key());
    }
  }
  const Slot& closing = slot(epoch);
  encoded_.clear();
  encoded_.put_fixed(static_cast<uint8_t>((closing.wrote_here ? kWrote : 0) |
                                          (closing.opens_snapshot ? kOpensSnapshot : 0) |
                                          (is_full(parts_.layout.self()) ? kFull : 0)));
  for (const Epoch snapshot : closed_snapshots_) encoded_.put_varint(raw(snapshot));
  closed_snapshots_.clear();
  for (const NodeId peer : parts_.layout.peers()) send_replicas(peer, epoch);
  sealed_ = epoch;
  if (!is_direct()) {
    send_to_relay(epoch, encoded_.view());
  } else {
    for (const NodeId peer : parts_.layout.peers())
      send(peer, MessageKind::kSeal, epoch, encoded_.view());
    take_seal(parts_.layout.self(), epoch, encoded_.view());
  }
  parts_.endpoint.flush();
}

// The members take turns, which spreads the work and has the fabric try every path.
void EpochStream::send_to_relay(Epoch epoch, std::string_view seal) {
  Buffer body;
  body.put_sized(seal);
  for (const NodeId peer : parts_.layout.peers()) {
    const uint64_t sent = std::exchange(slot(epoch).sent[peers_[raw(peer)].position], 0);
    if (sent == 0) continue;
    body.put_fixed(peer);
    body.put_varint(sent);
  }
  const std::vector<NodeId>& members = parts_.layout.members();
  const NodeId relay = members[raw(epoch) % members.size()];
  if (relay == parts_.layout.self()) return relay_seal(relay, epoch, body.view());
  send(relay, MessageKind::kSealForRelay, epoch, body.view());
}

void EpochStream::relay_seal(NodeId node, Epoch epoch, std::string_view body) {
  Reader in(body);
  relay_.seals.put_fixed(node);
  relay_.seals.put_sized(in.sized());
  while (!in.empty()) {
    const auto receiver = in.fixed<NodeId>();
    TACTUS_CHECK(raw(receiver) < relay_.due.size());
    relay_.due[raw(receiver)] += in.varint();
  }
  TACTUS_CHECK(in.ok());
  if (++relay_.count < parts_.layout.members().size()) return;

  Buffer all;
  for (const NodeId member : parts_.layout.members()) {
    all.clear();
    all.put_varint(std::exchange(relay_.due.at(raw(member)), 0));
    all.put_raw(relay_.seals.view());
    if (member == parts_.layout.self()) {
      take_relayed_seals(epoch, all.view());
    } else {
      send(member, MessageKind::kRelayedSeals, epoch, all.view());
    }
  }
  parts_.endpoint.flush();
  relay_.count = 0;
  relay_.seals.clear();
}

void EpochStream::take_relayed_seals(Epoch epoch, std::string_view body) {
  Reader in(body);
  slot(epoch).due = in.varint();
  while (!in.empty()) {
    const auto node = in.fixed<NodeId>();
    TACTUS_CHECK(raw(node) <= kMaxNodeId);
    note_entered(node, next(epoch));
    take_seal(node, epoch, in.sized());
  }
  TACTUS_CHECK(in.ok());
}

void EpochStream::take_seal(NodeId node, Epoch epoch, std::string_view body) {
  Reader in(body);
  const auto flags = in.fixed<uint8_t>();
  Slot& closing = slot(epoch);
  ++closing.seals;
  closing.wrote_anywhere |= (flags & kWrote) != 0;
  peers_[raw(node)].full = (flags & kFull) != 0;
  if ((flags & kOpensSnapshot) != 0) parts_.history.open_snapshot(epoch);
  while (!in.empty()) parts_.history.close_snapshot(Epoch{in.varint()}, epoch);
  TACTUS_CHECK(in.ok());
}

void EpochStream::gather(Epoch epoch) {
  // The epoch before has committed, so the log and the other workers are done with its chunks.
  Slot& finished = slot(gathered_);
  recycle(finished.installed);
  recycle(finished.replicated);
  gathered_ = epoch;

  Slot& closing = slot(epoch);
  views_.clear();
  const auto list = [this](const Chunks& chunks) {
    for (const Buffer& chunk : chunks.full) views_.push_back(chunk.view());
    if (!chunks.open.empty()) views_.push_back(chunks.open.view());
  };
  list(closing.replicated);
  const size_t replicated = views_.size();
  list(closing.installed);
  parts_.gate.on_gathered(epoch, closing.wrote_anywhere, views_);
  closing.seals = 0;
  closing.bytes = closing.received = closing.due = 0;
  closing.wrote_here = closing.wrote_anywhere = closing.opens_snapshot = false;

  for (size_t i = 0; i < replicated; ++i)
    TACTUS_CHECK(applier_.apply(views_[i], epoch, early_).ok());
  if (!parts_.gate.pool_early(early_)) return;
  TACTUS_CHECK(applier_.finish(early_).ok());
  parts_.gate.on_applied();
}

}  // namespace tactus
