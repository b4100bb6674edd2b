// The entries of a transaction's read and write sets.
#pragma once

#include <span>
#include <string_view>
#include <vector>

#include "server/epoch/cluster_view.h"
#include "server/store/index.h"
#include "server/txn/row_state.h"

namespace tactus {

struct Access;

// A row's lock word on one of the nodes that own it.
struct RowLock {
  Access* access = nullptr;
  NodeId node{};
  bool held = false;
  RowState row;  // As it was when the lock was taken.
};

// A buffered write.
struct Change {
  enum class Kind : uint8_t { kNone, kPut, kErase, kAdd };

  Kind kind = Kind::kNone;
  std::string_view value;  // For kAdd this is the sum, which is known once the row is locked.
  int64_t amount = 0;
};

// All that a transaction knows of one key.
struct Access {
  bool written() const { return change.kind != Change::Kind::kNone; }

  // Whether this node is the row's primary.
  bool is_local() const { return placement->role == Role::kPrimary; }

  // Records what a copy of the row holds. The bytes must be in the transaction's memory.
  [[gnu::always_inline]] void set_fetched(const RowState& state, std::string_view bytes,
                                          bool at_primary) {
    fetched = true;
    assumed = false;
    seen = state.stamp;
    value = bytes;
    // A tombstone's rts is lost when it is collected, so only validation can promise an absence.
    const bool rts_binds = at_primary && state.locked == 0 && state.stamp.present();
    valid_until = std::max(rts_binds ? state.rts : Version{}, state.stamp.version());
    if (at_primary) row.assign_fields(state);
  }

  TableId table{};
  PartitionId partition{};
  bool fetched = false;        // `seen` and `value` are set.
  bool assumed = false;        // The key is taken to be absent, and has not been looked up.
  bool read = false;           // The transaction depends on `seen`.
  bool confirmed = false;      // `seen` is known to hold, so validation passes over it.
  bool listed = false;         // It is in Txn::writes.
  bool intends_write = false;  // It was declared as a write, or an earlier run wrote it.
  uint32_t number = 0;         // Its position in Txn::accesses.
  const Placement* placement = nullptr;
  HashedKey key;
  Stamp seen;
  std::string_view value;
  RowState row;                     // At the primary. It has no offset if that is not known.
  Version valid_until{};            // The logical time up to which `seen` is known to hold.
  Epoch unchanged_since = kLatest;  // A write conflicts if a later epoch wrote the row.
  Change change;
  std::span<RowLock> locks;  // One for each owner.
};

// The part of one partition that a scan has covered.
struct RangeRead {
  TableId table{};
  PartitionId partition{};
  std::string_view from;
  std::string_view to;
  RangeDigest digest;
  std::string_view rows;   // As in a ScanPage.
  bool confirmed = false;  // The range is known to hold, so validation passes over it.
};

// Keeps a T for each access of one run, for a module that has state of its own about rows.
template <typename T>
class AccessMap {
 public:
  T& operator[](const Access& access) {
    if (access.number >= items_.size()) items_.resize(access.number + 1);
    return items_[access.number];
  }

  // The default T for an access that has been given none.
  T get(const Access& access) const {
    return access.number < items_.size() ? items_[access.number] : T{};
  }

  bool empty() const { return items_.empty(); }
  void clear() {
    if (items_.capacity() > kKeptItems) items_ = std::vector<T>();
    items_.clear();
  }

 private:
  static constexpr size_t kKeptItems = 2048;

  std::vector<T> items_;
};

}  // namespace tactus
