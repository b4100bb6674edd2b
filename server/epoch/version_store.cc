#include "server/epoch/version_store.h"

#include <absl/container/flat_hash_map.h>

#include <map>
#include <mutex>
#include <set>
#include <shared_mutex>
#include <string>
#include <vector>

#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kBlockBytes = size_t{64} << 10;
constexpr size_t kMaxSpareBlocks = 64;

// A snapshot this recent holds back no more than the epochs in progress do.
constexpr uint64_t kYoungSnapshotEpochs = 2;
constexpr size_t kMaxHeldBytes = size_t{32} << 20;  // In blocks that only snapshots still need.

using Blocks = std::vector<std::unique_ptr<Buffer>>;

struct Pin {
  unsigned holders = 0;
  unsigned readers = 0;
  Instant opened{};
};

// A row's value or tombstone from `stamp` until the epoch `until` overwrote it.
struct MovedImage {
  Stamp stamp;
  Epoch until{};
  std::string value;

  // With about its share of the map, and of the heap's own headers.
  size_t bytes() const { return sizeof(MovedImage) + value.size() + 96; }
};

template <typename Visit>
void for_each_image(const Blocks& blocks, const Visit& visit) {
  for (const auto& block : blocks) {
    for (size_t at = 0; at < block->size();) {
      const auto& image = *reinterpret_cast<const BeforeImage*>(block->data() + at);
      visit(image);
      at += BeforeImage::bytes_for(image.size);
    }
  }
}

}  // namespace

struct VersionStore::State {
  const Clock& clock;
  Duration snapshot_max_age;
  Chaos* chaos;
  const size_t usual_block_bytes = shrinkable(chaos, "versions.block_bytes", kBlockBytes);
  const size_t max_held_bytes = shrinkable(chaos, "versions.max_held_bytes", kMaxHeldBytes);

  std::mutex mutex;  // Guards the members up to `reading`, and is taken after that.
  std::map<Epoch, Blocks> blocks;
  std::atomic<size_t> block_bytes = 0;
  Blocks spare;
  std::map<Epoch, Pin> pins;
  std::multimap<Epoch, Epoch> closing;  // Snapshots, by the epoch that closed them.
  std::multiset<Epoch> holds;
  Epoch committed{};

  std::shared_mutex reading;  // Guards the rest.
  Epoch retired{};
  absl::flat_hash_map<const Row*, std::vector<MovedImage>> moved;
  std::atomic<size_t> moved_bytes = 0;
  size_t moved_since_sweep = 0;
  Epoch moved_for{};  // The oldest pin when `moved` was last swept.

  void unpin(Epoch snapshot) {
    const auto pin = pins.find(snapshot);
    if (pin != pins.end() && --pin->second.holders == 0) pins.erase(pin);
  }

  void recycle(Blocks& used) {
    for (auto& block : used) {
      block_bytes -= block->capacity();
      if (block->capacity() > usual_block_bytes || spare.size() == kMaxSpareBlocks) continue;
      block->clear();
      spare.push_back(std::move(block));
    }
  }

  static bool needed(const std::vector<Epoch>& pinned, Stamp stamp, Epoch until) {
    const auto pin = std::lower_bound(pinned.begin(), pinned.end(), stamp.epoch());
    return stamp != Stamp() && pin != pinned.end() && *pin < until;
  }

  void move_needed(const std::vector<Epoch>& pinned, Epoch epoch, const Blocks& leaving) {
    if (pinned.empty() || pinned.front() >= epoch) return;
    for_each_image(leaving, [&](const BeforeImage& image) {
      if (!needed(pinned, image.stamp, epoch)) return;
      MovedImage copy{image.stamp, epoch, std::string(image.value())};
      moved_bytes += copy.bytes();
      moved[image.row].push_back(std::move(copy));
      ++moved_since_sweep;
    });
  }

  // Drops the moved images that no pin needs. That visits the whole map, so it is done only once
  // the map has doubled or the oldest pin has gone.
  void sweep(const std::vector<Epoch>& pinned) {
    const Epoch oldest = pinned.empty() ? Epoch{} : pinned.front();
    if (moved.empty() || (oldest == moved_for && moved_since_sweep <= moved.size())) return;
    for (auto row = moved.begin(); row != moved.end();) {
      std::erase_if(row->second, [&](const MovedImage& image) {
        if (needed(pinned, image.stamp, image.until)) return false;
        moved_bytes -= image.bytes();
        return true;
      });
      const auto visited = row++;
      if (visited->second.empty()) moved.erase(visited);
    }
    if (moved.empty()) moved.rehash(0);
    moved_since_sweep = 0;
    moved_for = oldest;
  }
};

VersionStore::VersionStore(const Clock& clock, Duration snapshot_max_age, Chaos* chaos)
    : state_(new State{.clock = clock, .snapshot_max_age = snapshot_max_age, .chaos = chaos}) {}

VersionStore::~VersionStore() = default;

Buffer& VersionStore::add_block(Epoch epoch, size_t bytes) {
  State& state = *state_;
  const std::lock_guard lock(state.mutex);
  std::unique_ptr<Buffer> block;
  if (bytes <= state.usual_block_bytes && !state.spare.empty()) {
    block = std::move(state.spare.back());
    state.spare.pop_back();
  } else {
    block = std::make_unique<Buffer>();
    block->room(std::max(bytes, state.usual_block_bytes));
  }
  state.block_bytes += block->capacity();
  return *state.blocks[epoch].emplace_back(std::move(block));
}

Stamp VersionStore::read_at(const Row& row, const RowCopy& newest, Epoch snapshot,
                            Buffer& value) const {
  State& state = *state_;
  const std::shared_lock lock(state.reading);
  value.clear();
  const auto* image = static_cast<const BeforeImage*>(newest.image);
  // A row that a rebuild loaded has no image, and is older than every snapshot that may read it.
  for (Epoch writer = newest.stamp.epoch(); writer > state.retired && image != nullptr;
       image = image->previous) {
    writer = image->stamp.epoch();
    if (writer > snapshot) continue;
    value.put_raw(image->value());
    return image->stamp;
  }
  if (const auto found = state.moved.find(&row); found != state.moved.end()) {
    for (const MovedImage& moved : found->second) {
      if (moved.stamp.epoch() > snapshot || moved.until <= snapshot) continue;
      value.put_raw(moved.value);
      reach(state.chaos, "versions.evicted_image_read");
      return moved.stamp;
    }
  }
  return {};
}

uint64_t VersionStore::bytes() const { return state_->block_bytes + state_->moved_bytes; }

void VersionStore::open_snapshot(Epoch snapshot) {
  const std::lock_guard lock(state_->mutex);
  Pin& pin = state_->pins[snapshot];
  ++pin.holders;
  ++pin.readers;
  pin.opened = state_->clock.now();
}

void VersionStore::close_snapshot(Epoch snapshot, Epoch closed_in) {
  const std::lock_guard lock(state_->mutex);
  const auto pin = state_->pins.find(snapshot);
  if (pin == state_->pins.end()) return;
  --pin->second.readers;
  state_->closing.emplace(closed_in, snapshot);
}

bool VersionStore::is_readable(Epoch snapshot) const {
  const std::lock_guard lock(state_->mutex);
  const auto pin = state_->pins.find(snapshot);
  return pin != state_->pins.end() && pin->second.readers > 0 &&
         state_->clock.now() - pin->second.opened < state_->snapshot_max_age;
}

void VersionStore::give_up_oldest_snapshot() {
  const std::lock_guard lock(state_->mutex);
  if (state_->pins.empty()) return;
  const auto& [oldest, pin] = *state_->pins.begin();
  if (pin.readers == 0 || raw(oldest) + kYoungSnapshotEpochs > raw(state_->committed)) return;
  reach(state_->chaos, "versions.snapshot_given_up");
  given_up_.store(oldest, std::memory_order_relaxed);
}

bool VersionStore::pin(Epoch snapshot) {
  const std::shared_lock reading(state_->reading);
  const std::lock_guard lock(state_->mutex);
  if (snapshot < state_->retired || snapshot < horizon()) return false;
  ++state_->pins[snapshot].holders;
  return true;
}

void VersionStore::unpin(Epoch snapshot) {
  const std::lock_guard lock(state_->mutex);
  state_->unpin(snapshot);
}

Epoch VersionStore::pin_latest(Epoch committed) {
  const std::shared_lock reading(state_->reading);
  const std::lock_guard lock(state_->mutex);
  const Epoch latest = std::max(committed, state_->committed);
  ++state_->pins[latest].holders;
  return latest;
}

bool VersionStore::hold_horizon(Epoch epoch) {
  const std::lock_guard lock(state_->mutex);
  if (epoch < horizon()) return false;
  state_->holds.insert(epoch);
  return true;
}

void VersionStore::release_horizon(Epoch epoch) {
  const std::lock_guard lock(state_->mutex);
  TACTUS_CHECK(!state_->holds.extract(epoch).empty());
}

void VersionStore::retire(Epoch committed) {
  State& state = *state_;
  const std::unique_lock reading(state.reading, std::try_to_lock);
  if (!reading.owns_lock()) return;
  std::unique_lock lock(state.mutex);
  state.committed = std::max(state.committed, committed);
  while (!state.closing.empty() && state.closing.begin()->first <= committed) {
    state.unpin(state.closing.extract(state.closing.begin()).mapped());
  }
  const Epoch unpinned =
      state.pins.empty() ? committed : std::min(committed, state.pins.begin()->first);
  const Epoch unheld = state.holds.empty() ? unpinned : std::min(unpinned, *state.holds.begin());
  horizon_.store(std::max(horizon(), unheld), std::memory_order_release);

  std::vector<Epoch> pinned;
  const auto list_pins = [&] {
    if (!pinned.empty()) return;
    for (const auto& pin : state.pins) pinned.push_back(pin.first);
  };
  while (!state.blocks.empty() && state.blocks.begin()->first <= committed) {
    const Epoch epoch = state.blocks.begin()->first;
    if (epoch > unpinned) {
      if (state.block_bytes <= state.max_held_bytes &&
          !strikes(state.chaos, Rarity::kImageEviction))
        break;
      list_pins();
    }
    Blocks leaving = std::move(state.blocks.extract(state.blocks.begin()).mapped());
    lock.unlock();  // Writers need it for new blocks.
    if (state.moved.empty() && !pinned.empty()) state.moved_for = pinned.front();
    state.move_needed(pinned, epoch, leaving);
    state.retired = epoch;
    lock.lock();
    state.recycle(leaving);
  }
  if (state.moved.empty()) return;
  list_pins();
  lock.unlock();
  state.sweep(pinned);
}

void VersionStore::roll_back(const std::function<bool(Epoch)>& is_aborted,
                             const std::function<void(const BeforeImage&)>& restore,
                             Epoch committed) {
  State& state = *state_;
  for (auto epoch = state.blocks.rbegin(); epoch != state.blocks.rend(); ++epoch) {
    if (is_aborted(epoch->first)) reach(state.chaos, "versions.rolled_back");
    if (is_aborted(epoch->first)) for_each_image(epoch->second, restore);
    state.recycle(epoch->second);
  }
  state.blocks.clear();
  state.pins.clear();
  state.closing.clear();
  state.holds.clear();
  state.moved.clear();
  state.moved_bytes = 0;
  state.retired = state.committed = committed;
  horizon_.store(committed);
}

}  // namespace tactus
