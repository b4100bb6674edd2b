// Before-images, which rollback and snapshots share, and the pins that keep them.
//
// The first write to a row in an epoch copies the row's state to a block of that epoch, and links
// the copy from the row. Blocks are retired whole, without touching their rows, so a link is
// followed only if its epoch has not been retired. When an old snapshot would hold back too many
// blocks, the few images that it needs move to a map.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <optional>
#include <string_view>

#include "common/bytes.h"
#include "common/chaos.h"
#include "common/clock.h"
#include "server/store/row_access.h"

namespace tactus {

// A row as it was before an epoch first wrote it. The value follows, padded to 8 bytes.
struct BeforeImage {
  Row* row;
  const BeforeImage* previous;
  Stamp stamp;
  uint32_t size;
  PartitionId partition;

  std::string_view value() const { return {reinterpret_cast<const char*>(this + 1), size}; }
  static size_t bytes_for(size_t value_size) {
    return sizeof(BeforeImage) + ((value_size + 7) & ~size_t{7});
  }
};

// A pin on an epoch keeps the images that a snapshot of that epoch needs. Thread-safe, except where
// noted.
class VersionStore {
 public:
  VersionStore(const Clock& clock, Duration snapshot_max_age, Chaos* chaos);
  ~VersionStore();

  // Returns a block with room for `bytes`, which one thread fills with images until the epoch
  // commits.
  Buffer& add_block(Epoch epoch, size_t bytes);

  // Replaces `value` with the row's value at `snapshot`, and returns its stamp then. `newest` is a
  // copy of the row from a later epoch. Right only while the snapshot is pinned.
  Stamp read_at(const Row& row, const RowCopy& newest, Epoch snapshot, Buffer& value) const;

  // A client's snapshot is opened on every node by a seal of its own epoch, and closed by a seal of
  // a later one. A closed snapshot stops being readable at once, but its images stay until that
  // later epoch commits. So a reader that finds it readable after reading knows that every node
  // still had the images.
  void open_snapshot(Epoch snapshot);
  void close_snapshot(Epoch snapshot, Epoch closed_in);
  bool is_readable(Epoch snapshot) const;

  // Marks the oldest pin as one whose memory the node needs, if it is a client's snapshot that
  // holds any back. The node's seals then ask whoever opened it to close it.
  void give_up_oldest_snapshot();
  Epoch snapshot_given_up() const { return given_up_.load(std::memory_order_relaxed); }

  // Pins an epoch for this node's own use. Fails if the epoch is already behind the horizon.
  [[nodiscard]] bool pin(Epoch snapshot);
  void unpin(Epoch snapshot);

  // Pins and returns the latest epoch known to have committed, which is at least `committed`.
  Epoch pin_latest(Epoch committed);

  // Keeps the horizon at `epoch`, and so the tombstones of later epochs in their indexes, but keeps
  // no image. Fails if the epoch is already behind the horizon.
  [[nodiscard]] bool hold_horizon(Epoch epoch);
  void release_horizon(Epoch epoch);

  // Frees the images that nobody needs now that this epoch has committed. If a reader is at work it
  // does nothing, rather than wait.
  void retire(Epoch committed);

  // The memory that the images take.
  uint64_t bytes() const;

  // No rollback or snapshot goes back before this epoch.
  Epoch horizon() const { return horizon_.load(std::memory_order_acquire); }

  // With no other thread running: passes the images of aborted epochs to `restore`, newest first,
  // then forgets every image, pin and hold.
  void roll_back(const std::function<bool(Epoch)>& is_aborted,
                 const std::function<void(const BeforeImage&)>& restore, Epoch committed);

 private:
  struct State;
  std::unique_ptr<State> state_;
  std::atomic<Epoch> horizon_{};
  std::atomic<Epoch> given_up_{};
};

}  // namespace tactus
