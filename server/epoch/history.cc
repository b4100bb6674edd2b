#include "server/epoch/history.h"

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
constexpr size_t kMaxSpareBlocks = 256;
constexpr size_t kMaxHeldBytes = size_t{32} << 20;  // Of committed epochs, for snapshots.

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
};

template <typename Visit>
void for_each_image(const Blocks& blocks, const Visit& visit) {
  for (const auto& block : blocks) {
    for (size_t at = 0; at < block->size();) {
      const auto& image = *reinterpret_cast<const Image*>(block->data() + at);
      visit(image);
      at += Image::bytes_for(image.size);
    }
  }
}

}  // namespace

struct History::State {
  const Clock& clock;
  Duration snapshot_max_age;
  Chaos* chaos;

  std::mutex mutex;  // Guards the next seven. Taken after `reading`.
  std::map<Epoch, Blocks> blocks;
  size_t block_bytes = 0;
  Blocks spare;
  std::map<Epoch, Pin> pins;
  std::multimap<Epoch, Epoch> closing;  // Snapshots, by the epoch that closed them.
  std::multiset<Epoch> holds;
  Epoch committed{};

  std::shared_mutex reading;  // Guards the rest.
  Epoch retired{};
  absl::flat_hash_map<const Row*, std::vector<MovedImage>> moved;
  size_t moved_since_sweep = 0;
  Epoch moved_for{};  // The oldest pin when `moved` was last swept.

  void unpin(Epoch snapshot) {
    const auto pin = pins.find(snapshot);
    if (pin != pins.end() && --pin->second.holders == 0) pins.erase(pin);
  }

  void recycle(Blocks& used) {
    for (auto& block : used) {
      block_bytes -= block->capacity();
      if (block->capacity() > kBlockBytes || spare.size() == kMaxSpareBlocks) continue;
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
    for_each_image(leaving, [&](const Image& image) {
      if (!needed(pinned, image.stamp, epoch)) return;
      moved[image.row].push_back({image.stamp, epoch, std::string(image.value())});
      ++moved_since_sweep;
    });
  }

  // Costs the size of the map, so it waits for as many additions, or for the oldest pin to go.
  void sweep(const std::vector<Epoch>& pinned) {
    const Epoch oldest = pinned.empty() ? Epoch{} : pinned.front();
    if (moved.empty() || (oldest == moved_for && moved_since_sweep <= moved.size())) return;
    for (auto row = moved.begin(); row != moved.end();) {
      std::erase_if(row->second, [&](const MovedImage& image) {
        return !needed(pinned, image.stamp, image.until);
      });
      const auto visited = row++;
      if (visited->second.empty()) moved.erase(visited);
    }
    if (moved.empty()) moved.rehash(0);
    moved_since_sweep = 0;
    moved_for = oldest;
  }
};

History::History(const Clock& clock, Duration snapshot_max_age, Chaos* chaos)
    : state_(new State{.clock = clock, .snapshot_max_age = snapshot_max_age, .chaos = chaos}) {}

History::~History() = default;

Buffer& History::add_block(Epoch epoch, size_t bytes) {
  State& state = *state_;
  const std::lock_guard lock(state.mutex);
  std::unique_ptr<Buffer> block;
  if (bytes <= kBlockBytes && !state.spare.empty()) {
    block = std::move(state.spare.back());
    state.spare.pop_back();
  } else {
    block = std::make_unique<Buffer>();
    block->room(std::max(bytes, kBlockBytes));
  }
  state.block_bytes += block->capacity();
  return *state.blocks[epoch].emplace_back(std::move(block));
}

Stamp History::read_at(const Row& row, const RowCopy& newest, Epoch snapshot, Buffer& value) const {
  State& state = *state_;
  const std::shared_lock lock(state.reading);
  value.clear();
  const auto* image = static_cast<const Image*>(newest.image);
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
      return moved.stamp;
    }
  }
  return {};
}

void History::open_snapshot(Epoch snapshot) {
  const std::lock_guard lock(state_->mutex);
  Pin& pin = state_->pins[snapshot];
  ++pin.holders;
  ++pin.readers;
  pin.opened = state_->clock.now();
}

void History::close_snapshot(Epoch snapshot, Epoch closed_in) {
  const std::lock_guard lock(state_->mutex);
  const auto pin = state_->pins.find(snapshot);
  if (pin == state_->pins.end()) return;
  --pin->second.readers;
  state_->closing.emplace(closed_in, snapshot);
}

bool History::is_readable(Epoch snapshot) const {
  const std::lock_guard lock(state_->mutex);
  const auto pin = state_->pins.find(snapshot);
  return pin != state_->pins.end() && pin->second.readers > 0 &&
         state_->clock.now() - pin->second.opened < state_->snapshot_max_age;
}

bool History::pin(Epoch snapshot) {
  const std::shared_lock reading(state_->reading);
  const std::lock_guard lock(state_->mutex);
  if (snapshot < state_->retired || snapshot < horizon()) return false;
  ++state_->pins[snapshot].holders;
  return true;
}

void History::unpin(Epoch snapshot) {
  const std::lock_guard lock(state_->mutex);
  state_->unpin(snapshot);
}

Epoch History::pin_latest(Epoch committed) {
  const std::shared_lock reading(state_->reading);
  const std::lock_guard lock(state_->mutex);
  const Epoch latest = std::max(committed, state_->committed);
  ++state_->pins[latest].holders;
  return latest;
}

bool History::hold_horizon(Epoch epoch) {
  const std::lock_guard lock(state_->mutex);
  if (epoch < horizon()) return false;
  state_->holds.insert(epoch);
  return true;
}

void History::release_horizon(Epoch epoch) {
  const std::lock_guard lock(state_->mutex);
  TACTUS_CHECK(!state_->holds.extract(epoch).empty());
}

void History::retire(Epoch committed) {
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
      if (state.block_bytes <= kMaxHeldBytes && !strikes(state.chaos, Rarity::kImageEviction))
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

void History::roll_back(const std::function<bool(Epoch)>& is_aborted,
                        const std::function<void(const Image&)>& restore, Epoch committed) {
  State& state = *state_;
  for (auto epoch = state.blocks.rbegin(); epoch != state.blocks.rend(); ++epoch) {
    if (is_aborted(epoch->first)) for_each_image(epoch->second, restore);
    state.recycle(epoch->second);
  }
  state.blocks.clear();
  state.pins.clear();
  state.closing.clear();
  state.holds.clear();
  state.moved.clear();
  state.retired = state.committed = committed;
  horizon_.store(committed);
}

}  // namespace tactus
