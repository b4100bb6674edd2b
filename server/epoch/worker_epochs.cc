#include "server/epoch/worker_epochs.h"

#include "common/log.h"

namespace tactus {

WorkerEpochs::WorkerEpochs(const Parts& parts)
    : parts_(parts),
      max_epoch_bytes_(shrinkable(parts.chaos, "epoch.max_bytes", parts.max_bytes)),
      max_backlog_bytes_(shrinkable(parts.chaos, "epoch.max_backlog_bytes", parts.max_bytes)),
      channel_(parts.view, parts.gate, parts.endpoint),
      replicator_(channel_, parts.writer, parts.chaos),
      seals_(channel_, [this](Epoch epoch, const Seal& seal) { take_seal(epoch, seal); }),
      votes_(channel_, parts.gate),
      snapshots_(parts.clock, parts.snapshot_max_age),
      applier_(parts.writer, /*undoable=*/true),
      sealed_(parts.view.base_epoch()),
      gathered_(sealed_) {}

// A snapshot that is not sealed yet has not been handed to anybody, so nobody can be closing it.
void WorkerEpochs::close_snapshot(Epoch snapshot) {
  if (snapshot <= sealed_) snapshots_.remove_user(snapshot);
}

void WorkerEpochs::on_message(NodeId peer, MessageHeader header, std::string_view body) {
  const Epoch epoch = header.epoch;
  if (header.kind == MessageKind::kVote) {
    TACTUS_CHECK(epoch <= sealed_);  // Nobody votes without this worker's seal.
    return votes_.take(peer, epoch);
  }
  TACTUS_CHECK(epoch > gathered_ && raw(epoch) <= raw(gathered_) + 2);
  if (header.kind == MessageKind::kInstall) {
    note_entered(peer, epoch);
    replicator_.take_installs(epoch, body);
  } else if (header.kind == MessageKind::kReplicate) {
    note_entered(peer, epoch);
    replicator_.take_replicas(epoch, body);
  } else {
    seals_.on_message(peer, header, body);
  }
}

bool WorkerEpochs::poll() {
  bool progressed = false;
  if (const Epoch closing = next(sealed_);
      parts_.gate.entered() > closing && epochs_[closing].guards == 0) {
    seal(closing);
    progressed = true;
  }
  if (const Epoch closing = next(gathered_);
      seals_.is_complete(closing, replicator_.messages_taken(closing))) {
    gather(closing);
    progressed = true;
  }
  return (parts_.carries_votes && votes_.poll()) || progressed;
}

void WorkerEpochs::seal(Epoch epoch) {
  const Epoch given_up = parts_.versions.snapshot_given_up();
  const bool is_news = std::exchange(expiry_sent_, given_up) != given_up;
  const Seal seal{.wrote = replicator_.published_bytes(epoch) > 0,
                  .opens_snapshot = snapshots_.contains(epoch),
                  .expires_through = is_news ? given_up : Epoch{},
                  .closed_snapshots = snapshots_.take_closed(epoch)};
  replicator_.flush(epoch);
  sealed_ = epoch;
  seals_.send(epoch, seal, replicator_.messages_sent(epoch));
}

void WorkerEpochs::take_seal(Epoch epoch, const Seal& seal) {
  epochs_[epoch].wrote_anywhere |= seal.wrote;
  snapshots_.expire_through(seal.expires_through);
  if (seal.opens_snapshot) parts_.versions.open_snapshot(epoch);
  for (const Epoch snapshot : seal.closed_snapshots)
    parts_.versions.close_snapshot(snapshot, epoch);
}

void WorkerEpochs::gather(Epoch epoch) {
  gathered_ = epoch;
  seals_.finish(epoch);
  const Replicator::Gathered& writes = replicator_.gather(epoch);
  parts_.gate.on_gathered(epoch, std::exchange(epochs_[epoch].wrote_anywhere, false),
                          writes.chunks);

  for (const std::string_view chunk : std::span(writes.chunks).first(writes.unapplied))
    TACTUS_CHECK(applier_.apply(chunk, epoch, early_).ok());
  if (!parts_.gate.pool_early(early_)) return;
  if (!early_.empty()) reach(parts_.chaos, "epoch.operation_out_of_turn");
  TACTUS_CHECK(applier_.finish(early_).ok());
  parts_.gate.on_applied();
}

}  // namespace tactus
