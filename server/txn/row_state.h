// What a transaction asks about rows, and what it is told. These structures travel between nodes as
// their bytes, so their layout is part of the fabric's format.
#pragma once

#include <cstdint>

#include "server/epoch/row_reader.h"

namespace tactus {

struct RowQuery {
  TableId table{};
  PartitionId partition{};
  bool wants_values = false;
  bool expects_absence = false;  // For a lock: skip the search, and try to insert at once.
  Epoch snapshot = kLatest;
  uint64_t lock = 0;    // The asker's lock word, which does not count as locking a row against it.
  Version extend_to{};  // If set, rts is raised to this: the rows and gaps stay so until that time.
};

// A key's row at one moment. The default stands for a key that has no row.
struct RowState {
  // For a state that has just been computed. g++ would store its fields on the stack and copy them
  // with wider loads, each of which waits until those stores have reached the cache.
  [[gnu::always_inline]] void assign_fields(const RowState& other) {
    offset = other.offset;
    stamp = other.stamp;
    rts = other.rts;
    incarnation = other.incarnation;
    value_size = other.value_size;
    slot_size = other.slot_size;
    locked = other.locked;
  }

  Offset offset{};
  Stamp stamp;
  Version rts{};  // A promise only if the row is not locked.
  uint32_t incarnation = 0;
  uint32_t value_size = 0;
  uint32_t slot_size = 0;
  uint32_t locked = 0;  // By another transaction.
};

enum class LockResult : uint8_t {
  kHeld,
  kBusy,
  kFound,  // Only a NIC may lock the row, and its state says where it is.
  kNoMemory,
};

// Tells whether two scans of a range saw the same rows. Tombstones count too, or an insert and a
// delete between the two scans would go unseen. Only those of the newest epoch count, because the
// garbage collector may remove older ones at any time.
struct RangeDigest {
  uint64_t present = 0;     // A sum of hashes of the keys and stamps.
  uint64_t tombstones = 0;  // The same, for the tombstones of `tombstone_epoch`.
  Epoch tombstone_epoch{};
  Version newest{};

  void add(uint64_t key_hash, Stamp stamp);

  // The number to compare, for a transaction that commits in this epoch.
  uint64_t in(Epoch epoch) const { return present + (tombstone_epoch >= epoch ? tombstones : 0); }
};

struct ScanSummary {
  RangeDigest digest;
  uint16_t locked = 0;     // Another transaction has locked one of the rows.
  uint16_t exhausted = 0;  // The scan reached the range's end, and not only its last returned row.
  // If set, the last row passed the page's ration and has only its key. It needs a ration of this.
  uint32_t withheld_bytes = 0;
};

// The most bytes that a page may have, where a row counts as its key, its value and kRowBytes. Only
// a scan of a snapshot may have one, because the digest includes a row whose value was withheld.
struct Ration {
  static constexpr size_t kRowBytes = 16;

  size_t bytes = 0;  // Zero for an ordinary page, which ends after the row that fills it.
};

// One page of a scan.
struct ScanPage {
  std::string_view rows;  // Each row's sized key and sized value.
  ScanSummary summary;
};

}  // namespace tactus
