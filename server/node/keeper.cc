#include "server/node/keeper.h"

#include "server/control/coordinator_link.h"
#include "server/durable/storage.h"
#include "server/node/rebuild.h"
#include "server/node/recovery.h"

namespace tactus {
namespace {

constexpr size_t kCheckpointChunkBytes = size_t{256} << 10;
constexpr Duration kCommitPoll = std::chrono::milliseconds(1);
constexpr uint64_t kSurveysPerLimit = 32;  // As memory fills or empties.

}  // namespace

Keeper::Keeper(Core& core, std::span<const std::unique_ptr<Worker>> workers)
    : BellActor(core.world.clock),
      core_(core),
      workers_(workers),
      allocator_(core.world.arena),
      installed_(ViewNumber{}),
      last_checkpoint_(core.world.storage.opened_state().checkpoint) {}

void Keeper::install(std::shared_ptr<const Layout> layout, std::string cluster_id) {
  {
    const std::lock_guard lock(mutex_);
    pending_ = Installation{std::move(layout), std::move(cluster_id)};
  }
  wake();
}

PartitionBytes Keeper::sizes(bool wanted) {
  if (sizes_wanted_.exchange(wanted) || wanted) wake();
  const std::lock_guard lock(mutex_);
  return wanted ? sizes_ : PartitionBytes();
}

bool Keeper::poll() {
  due_ = kNever;
  if (failed_) return false;
  const Result<bool> stepped = step();
  if (stepped.ok()) return *stepped;
  failed_ = true;
  core_.stop(stepped.error());
  return true;
}

Result<bool> Keeper::step() {
  if (!folder_is_sound()) {
    TACTUS_TRY(check_folder(core_));
    folder_is_sound_ = true;
    core_.world.link.wake();
    return true;
  }
  std::optional<Installation> installation;
  {
    const std::lock_guard lock(mutex_);
    installation.swap(pending_);
  }
  if (installation) {
    TACTUS_TRY(run(*installation));
  } else if (freeing_) {
    freeing_ = core_.store.free_discarded(allocator_);
    core_.rebuild.may_start = !freeing_;
  } else if (survey_if_due()) {
    return true;
  } else if (checkpoint_) {
    TACTUS_TRY(continue_checkpoint());
  } else {
    return layout_ ? begin_checkpoint_if_due() : false;
  }
  return true;
}

Result<void> Keeper::run(const Installation& installation) {
  const bool first = layout_ == nullptr;
  layout_ = installation.layout;
  checkpoint_.reset();
  rebuilt_in_.reset();
  survey_.reset();
  surveyed_at_bytes_.reset();
  core_.rows_loaded = 0;
  RowWriter& writer = workers_.front()->writer();
  core_.history.roll_back([this](Epoch epoch) { return layout_->is_aborted(epoch); },
                          [&](const Image& image) { writer.restore(image); }, base_epoch(*layout_));
  discard_lost_copies();
  if (first) TACTUS_TRY(recover(core_, *layout_));
  TACTUS_TRY(core_.world.storage.record_view(installation.cluster_id, layout_->view()));
  core_.gate.settle_at(layout_->cut());
  plan_rebuilds(core_, *layout_);
  installed_.store(layout_->view());
  core_.world.link.wake();
  return {};
}

void Keeper::discard_lost_copies() {
  const auto is_lost = [this](PartitionId partition) {
    return !is_complete((*layout_)[partition].role);
  };
  for (const auto& worker : workers_) {
    worker->writer().indexes().clear();
    std::erase_if(worker->writer().graves(),
                  [&](const Grave& grave) { return is_lost(grave.partition); });
  }
  for (const PartitionId partition : layout_->partitions()) {
    if (is_lost(partition)) core_.store.discard_partition(partition);
  }
  freeing_ = true;
}

bool Keeper::survey_if_due() {
  if (!sizes_wanted_) {
    survey_.reset();
    surveyed_at_bytes_.reset();
    const std::lock_guard lock(mutex_);
    sizes_.clear();
    return false;
  }
  if (!survey_) {
    const uint64_t used = core_.world.arena.used_bytes();
    const uint64_t slack = core_.world.arena.limit_bytes() / kSurveysPerLimit;
    const bool is_current = surveyed_at_bytes_ && used <= *surveyed_at_bytes_ + slack &&
                            *surveyed_at_bytes_ <= used + slack;
    if (is_current || !layout_ || core_.rebuild.loading > 0) return false;
    surveyed_at_bytes_ = used;
    survey_.emplace(core_.store, *layout_);
  }
  if (survey_->step()) return true;
  const std::lock_guard lock(mutex_);
  sizes_ = survey_->result();
  survey_.reset();
  return true;
}

Result<bool> Keeper::begin_checkpoint_if_due() {
  Storage& storage = core_.world.storage;
  const auto [committed, written] = core_.gate.committed_and_written();
  // A rebuilt copy has no images from before its rows arrived, and lacks those that its primary
  // skipped until their epochs are applied, so its base must be later. Each chunk's reply made this
  // node enter the primary's epoch.
  if (!rebuilt_in_ && core_.rebuild.loading == 0) rebuilt_in_ = core_.gate.entered();
  const bool with_rebuilt = rebuilt_in_ && next(committed) >= *rebuilt_in_;
  const bool for_rebuild = rebuilt_in_ && !core_.rebuild.durable;
  // Waiting for as much log as the last checkpoint had bounds the writing to twice the log.
  const bool for_log = written > last_checkpoint_ &&
                       storage.log_bytes() >= std::max(core_.settings.checkpoint_log_bytes,
                                                       storage.checkpoint_bytes());
  if (!for_rebuild && !for_log) return false;
  if ((for_rebuild && !with_rebuilt) || !core_.history.hold_horizon(committed)) {
    due_ = core_.world.clock.now() + kCommitPoll;
    return false;
  }
  std::vector<PartitionId> partitions = layout_->partitions();
  std::erase_if(partitions, [&](PartitionId partition) {
    const Role role = (*layout_)[partition].role;
    return role == Role::kNone || (role == Role::kRebuilding && !with_rebuilt);
  });
  checkpoint_.emplace(
      Checkpoint{{core_.store, core_.history, partitions, committed, LaterRows::kCopy},
                 committed,
                 written,
                 with_rebuilt});
  TACTUS_TRY(storage.begin_checkpoint());
  return true;
}

Result<void> Keeper::continue_checkpoint() {
  Storage& storage = core_.world.storage;
  if (!checkpoint_->walk.done()) {
    chunk_.clear();
    checkpoint_->walk.append_chunk(
        chunk_, strikes(core_.world.chaos, Rarity::kEarlyFlush) ? 1 : kCheckpointChunkBytes);
    return chunk_.empty() ? Result<void>() : storage.append_checkpoint(chunk_.view());
  }
  core_.history.release_horizon(checkpoint_->base);
  TACTUS_TRY(storage.finish_checkpoint(checkpoint_->written, core_.gate.written().committed));
  last_checkpoint_ = checkpoint_->written;
  if (checkpoint_->with_rebuilt) core_.rebuild.durable = true;
  log_info("wrote a checkpoint of {} bytes at epoch {}", storage.checkpoint_bytes(),
           raw(last_checkpoint_));
  checkpoint_.reset();
  return {};
}

}  // namespace tactus
