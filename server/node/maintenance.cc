#include "server/node/maintenance.h"

#include "server/durable/storage.h"
#include "server/node/link/coordinator_link.h"
#include "server/node/rebuild.h"
#include "server/node/recovery.h"

namespace tactus {
namespace {

// Partitions are measured again whenever the memory in use has changed by this part of the limit.
constexpr uint64_t kMeasurementsPerLimit = 32;

constexpr Duration kTrimInterval = std::chrono::milliseconds(250);

// A pinned arena asks for a new view when less than two such parts of the limit are left for any
// class, if that would free at least one.
constexpr uint64_t kPartsPerAddressMargin = 32;

}  // namespace

Maintenance::Maintenance(NodeState& node, std::span<const std::unique_ptr<Worker>> workers)
    : DoorbellActor(node.world.clock),
      node_(node),
      workers_(workers),
      allocator_(node.world.arena),
      installed_(ViewNumber{}),
      checkpointer_(node) {}

void Maintenance::install(Installation installation) {
  {
    const std::lock_guard lock(mutex_);
    pending_ = std::move(installation);
  }
  wake();
}

PartitionBytes Maintenance::sizes(bool wanted) {
  if (sizes_wanted_.exchange(wanted) || wanted) wake();
  const std::lock_guard lock(mutex_);
  return wanted ? sizes_ : PartitionBytes();
}

bool Maintenance::poll() {
  if (failed_) return false;
  const Result<bool> stepped = step();
  if (stepped.ok()) return *stepped;
  failed_ = true;
  node_.stop(stepped.error());
  return true;
}

Result<bool> Maintenance::step() {
  if (!folder_is_sound()) {
    TACTUS_TRY_ASSIGN(stored_catalogue_, check_folder(node_));
    folder_is_sound_ = true;
    node_.world.link.wake();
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
    freeing_ = node_.store.free_discarded(allocator_);
    node_.rebuild.may_start = !freeing_;
  } else {
    trim_if_due();  // It takes no turn of its own, or a slow thread would do nothing else.
    if (!measure_if_due()) return checkpointer_.step();
  }
  return true;
}

Result<void> Maintenance::run(const Installation& installation) {
  const bool first = view_ == nullptr;
  const Epoch last_view_began = first ? Epoch{} : view_->cut().next;
  view_ = installation.view;
  checkpointer_.begin_view(view_, installation.checkpoint_wanted);
  sizer_.reset();
  measured_at_bytes_.reset();
  node_.rows_loaded = 0;
  RowWriter& writer = workers_.front()->writer();
  node_.versions.roll_back([this](Epoch epoch) { return view_->is_aborted(epoch); },
                           [&](const BeforeImage& image) { writer.restore(image); },
                           view_->base_epoch());
  discard_lost_copies(installation.emptied, last_view_began);
  if (first)
    TACTUS_TRY(recover(node_, *view_, std::exchange(stored_catalogue_, {}), installation.emptied));
  forget_addresses();
  node_.memory.ledger().begin_view(view_->members().size() * workers_.size());
  trim_due_ = node_.world.clock.now();
  TACTUS_TRY(node_.world.storage.record_view(installation.cluster_id, view_->number(),
                                             installation.record));
  node_.gate.settle_at(view_->cut());
  plan_rebuilds(node_, *view_);
  reach(node_.world.chaos, "node.view_installed");
  installed_.store(view_->number());
  node_.world.link.wake();
  return {};
}

void Maintenance::discard_lost_copies(const EmptiedPartitions& emptied, Epoch last_view_began) {
  const auto is_lost = [&](PartitionId partition) {
    const auto restart = emptied.find(partition);
    return !is_complete((*view_)[partition].role) ||
           (restart != emptied.end() && restart->second > last_view_began);
  };
  for (const auto& worker : workers_) {
    worker->writer().indexes().clear();
    worker->writer().tombstones().erase_if([&](const TombstoneRef& tombstone) {
      return is_lost(tombstone.partition) || !tombstone.ref.current();
    });
  }
  for (const PartitionId partition : view_->partitions()) {
    if (is_lost(partition)) node_.store.discard_partition(partition);
  }
  freeing_ = true;
}

// Between views nobody holds the address of a freed block. Locations are cached for one view, and
// the last view's connections are closed, so a node that has been evicted cannot reach the arena.
void Maintenance::forget_addresses() {
  node_.wants_new_view = false;
  if (!node_.world.arena.is_pinned()) return;
  while (node_.store.free_discarded(allocator_)) {
  }
  allocator_.flush();
  for (const auto& worker : workers_) worker->writer().allocator().flush();
  node_.world.arena.forget_classes();
  node_.memory.ledger().take_call_for_addresses();
}

void Maintenance::trim_if_due() {
  const Instant now = node_.world.clock.now();
  if (now < trim_due_) return;
  trim_due_ = now + shrinkable(node_.world.chaos, "node.trim_interval", kTrimInterval);
  Arena& arena = node_.world.arena;
  while (node_.store.free_discarded(allocator_)) {  // The empty indexes of dropped tables.
  }
  allocator_.flush();
  arena.trim();
  if (!arena.is_pinned()) return;
  const uint64_t margin = arena.limit_bytes() / kPartsPerAddressMargin;
  const uint64_t bound = arena.usage().class_bound_bytes;
  if (node_.memory.ledger().take_call_for_addresses()
          ? bound > 0
          : bound > margin && !arena.has_addresses_for(2 * margin, 0)) {
    node_.wants_new_view = true;
  }
}

bool Maintenance::measure_if_due() {
  if (!sizes_wanted_) {
    sizer_.reset();
    measured_at_bytes_.reset();
    const std::lock_guard lock(mutex_);
    sizes_.clear();
    return false;
  }
  if (!sizer_) {
    const uint64_t used = node_.world.arena.used_bytes();
    const uint64_t slack = node_.world.arena.limit_bytes() / kMeasurementsPerLimit;
    const bool is_current = measured_at_bytes_ && used <= *measured_at_bytes_ + slack &&
                            *measured_at_bytes_ <= used + slack;
    if (is_current || !view_ || node_.rebuild.loading > 0) return false;
    measured_at_bytes_ = used;
    sizer_.emplace(node_.store, *view_);
  }
  if (sizer_->step()) return true;
  const std::lock_guard lock(mutex_);
  sizes_ = sizer_->result();
  sizer_.reset();
  return true;
}

}  // namespace tactus
