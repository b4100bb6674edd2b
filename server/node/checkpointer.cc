#include "server/node/checkpointer.h"

#include "server/durable/storage.h"

namespace tactus {
namespace {

constexpr size_t kChunkBytes = size_t{256} << 10;
constexpr Duration kCommitPoll = std::chrono::milliseconds(1);

}  // namespace

Checkpointer::Checkpointer(NodeState& node)
    : node_(node), last_checkpoint_(node.world.storage.opened_state().checkpoint) {}

void Checkpointer::begin_view(std::shared_ptr<const ClusterView> view, Epoch wanted) {
  view_ = std::move(view);
  wanted_ = wanted;
  checkpoint_.reset();
  rebuilt_in_.reset();
}

Result<bool> Checkpointer::step() {
  due_ = kNever;
  if (!checkpoint_) return view_ ? begin_if_due() : false;
  TACTUS_TRY(write_more());
  return true;
}

Result<bool> Checkpointer::begin_if_due() {
  Storage& storage = node_.world.storage;
  const auto [committed, written] = node_.gate.committed_and_written();
  // A checkpoint can hold rebuilt copies only if its base is late enough. Such a copy has no
  // before-images from before its rows arrived, and it lacks the rows that its primary skipped
  // until their epochs are applied. Those epochs are no later than the open one, because each
  // chunk's reply made this node enter the primary's epoch.
  if (!rebuilt_in_ && node_.rebuild.loading == 0) rebuilt_in_ = node_.gate.entered();
  const bool with_rebuilt = rebuilt_in_ && next(committed) >= *rebuilt_in_;
  const bool for_rebuild = rebuilt_in_ && !node_.rebuild.durable;
  // The log must also have grown to the last checkpoint's size, so that checkpoints at most double
  // the bytes written.
  const bool for_log = written > last_checkpoint_ &&
                       storage.log_bytes() >= std::max(node_.settings.checkpoint_log_bytes,
                                                       storage.checkpoint_bytes());
  const bool for_cuts = last_checkpoint_ < wanted_ && node_.rebuild.durable;
  if (!for_rebuild && !for_log && !for_cuts) return false;
  if ((for_rebuild && !with_rebuilt) || !node_.versions.hold_horizon(committed)) {
    reach(node_.world.chaos, "checkpoint.waits_for_commit");
    due_ = node_.world.clock.now() + kCommitPoll;
    return false;
  }
  std::vector<PartitionId> partitions = view_->partitions();
  std::erase_if(partitions, [&](PartitionId partition) {
    const Role role = (*view_)[partition].role;
    return role == Role::kNone || (role == Role::kRebuilding && !with_rebuilt);
  });
  checkpoint_.emplace(
      Checkpoint{{node_.store, node_.versions, partitions, committed, LaterRows::kCopy},
                 committed,
                 written,
                 with_rebuilt});
  TACTUS_TRY(storage.begin_checkpoint());
  reach(node_.world.chaos, "checkpoint.begun");
  return true;
}

Result<void> Checkpointer::write_more() {
  Storage& storage = node_.world.storage;
  if (!checkpoint_->walk.done()) {
    chunk_.clear();
    checkpoint_->walk.append_chunk(
        chunk_, strikes(node_.world.chaos, Rarity::kEarlyFlush)
                    ? 1
                    : shrinkable(node_.world.chaos, "checkpoint.chunk_bytes", kChunkBytes));
    return chunk_.empty() ? Result<void>() : storage.append_checkpoint(chunk_.view());
  }
  node_.versions.release_horizon(checkpoint_->base);
  TACTUS_TRY(storage.finish_checkpoint(checkpoint_->written, node_.gate.written().committed));
  last_checkpoint_ = checkpoint_->written;
  reach(node_.world.chaos, "checkpoint.finished");
  if (checkpoint_->with_rebuilt && !node_.rebuild.durable)
    reach(node_.world.chaos, "rebuild.durable");
  if (checkpoint_->with_rebuilt) node_.rebuild.durable = true;
  log_info("wrote a checkpoint of {} bytes at epoch {}", storage.checkpoint_bytes(),
           raw(last_checkpoint_));
  checkpoint_.reset();
  return {};
}

}  // namespace tactus
