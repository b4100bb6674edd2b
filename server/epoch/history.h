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

// Followed by the value, padded to 8 bytes.
struct Image {
  Row* row;
  const Image* previous;
  Stamp stamp;
  uint32_t size;
  PartitionId partition;

  std::string_view value() const { return {reinterpret_cast<const char*>(this + 1), size}; }
  static size_t bytes_for(size_t value_size) {
    return sizeof(Image) + ((value_size + 7) & ~size_t{7});
  }
};

// Thread-safe, except where noted.
class History {
 public:
  History(const Clock& clock, Duration snapshot_max_age, Chaos* chaos);
  ~History();

  // A block with room for `bytes`, which one thread fills with images until the epoch commits.
  Buffer& add_block(Epoch epoch, size_t bytes);

  // Replaces `value` with the row's value at `snapshot`, and returns its stamp then. `newest` is a
  // copy of the row from a later epoch. Right only while the snapshot is pinned.
  Stamp read_at(const Row& row, const RowCopy& newest, Epoch snapshot, Buffer& value) const;

  // Clients' snapshots. Each is opened in its own epoch and closed in a later one, on every node.
  // It stops being readable at once, but its images stay until that epoch commits: so whoever finds
  // it readable after reading knows that no node had let it go.
  void open_snapshot(Epoch snapshot);
  void close_snapshot(Epoch snapshot, Epoch closed_in);
  bool is_readable(Epoch snapshot) const;

  // The node's own pins. Pinning fails if the epoch is already behind the horizon.
  [[nodiscard]] bool pin(Epoch snapshot);
  void unpin(Epoch snapshot);

  // Pins and returns the latest epoch that is known to have committed, as `committed` has.
  Epoch pin_latest(Epoch committed);

  // Keeps the horizon at `epoch`, and so the tombstones of later epochs in their indexes, but keeps
  // no image. Fails if the epoch is already behind the horizon.
  [[nodiscard]] bool hold_horizon(Epoch epoch);
  void release_horizon(Epoch epoch);

  // Lets go of what nobody needs now that `committed` has. Never waits for a reader.
  void retire(Epoch committed);

  // No rollback or snapshot goes back before this epoch.
  Epoch horizon() const { return horizon_.load(std::memory_order_acquire); }

  // With no other thread running: passes the images of aborted epochs to `restore`, newest first,
  // then forgets every image, pin and hold.
  void roll_back(const std::function<bool(Epoch)>& is_aborted,
                 const std::function<void(const Image&)>& restore, Epoch committed);

 private:
  struct State;
  std::unique_ptr<State> state_;
  std::atomic<Epoch> horizon_{};
};

}  // namespace tactus
