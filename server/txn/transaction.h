// One run of a transaction: what it has read, what it will write, and the locks that it holds.
#pragma once

#include <span>
#include <string_view>
#include <vector>

#include "server/txn/conflict_cause.h"
#include "server/txn/scratch.h"
#include "server/txn/site.h"
#include "tactus/limits.h"
#include "tactus/result.h"

namespace tactus {

class Region;
class Warden;
struct Access;

// Thrown through a procedure to end its run; Txn::failure says why.
struct Stopped {};

struct Lock {
  Access* access = nullptr;
  NodeId node{};
  bool held = false;
  RowState row;
};

// A buffered write.
struct Change {
  enum class Kind : uint8_t { kNone, kPut, kErase, kAdd };

  Kind kind = Kind::kNone;
  std::string_view value;  // For kAdd, known once the row is locked.
  int64_t amount = 0;
};

// All that a transaction knows of one key.
struct Access {
  TableId table{};
  PartitionId partition{};
  bool fetched = false;        // `seen` and `value` are set.
  bool assumed = false;        // Taken to be absent, with no look-up.
  bool read = false;           // The transaction depends on `seen`.
  bool confirmed = false;      // The protocol knows that `seen` holds, with no validation.
  bool listed = false;         // In Txn::writes.
  bool intends_write = false;  // By a declaration, or in an earlier run.
  uint8_t lock_mode = 0;       // The LockMode that it holds under two-phase locking.
  const Placement* placement = nullptr;
  HashedKey key;
  Stamp seen;
  std::string_view value;
  RowState row;                     // At the primary; no offset if that is not known.
  Version valid_until{};            // The logical time up to which `seen` is known to hold.
  uint64_t lease = 0;               // Its word, if one covers `seen`.
  Epoch unchanged_since = kLatest;  // A write conflicts if a later epoch wrote the row.
  Change change;
  std::span<Lock> locks;  // One for each owner.

  bool written() const { return change.kind != Change::Kind::kNone; }
};

// Part of one partition that a scan has covered.
struct RangeRead {
  TableId table{};
  PartitionId partition{};
  std::string_view from;
  std::string_view to;
  RangeDigest digest;
  std::string_view rows;  // As from Owner::scan().
  bool confirmed = false;
};

struct TablePart {
  friend bool operator==(const TablePart&, const TablePart&) = default;

  TableId table{};
  PartitionId partition{};
};

// The rows that a run used, kept for the next.
class Footprint {
 public:
  struct Row {
    TableId table{};
    PartitionId partition{};
    std::string key;
    bool written = false;
  };

  void clear() {
    rows.clear();
    refused_scans.clear();
  }

  std::vector<Row> rows;  // In the one order in which all transactions wait for locks.
  std::vector<TablePart> refused_scans;
};

// How a run differs from the first.
struct RunMode {
  Epoch snapshot = kLatest;
  bool from_backups = true;
  bool speculates = true;  // Inserts assume absence, and additions a number.
  bool from_cache = false;
  bool in_order = false;   // It first waits for the rows of the last run.
  bool alone = false;      // It asks that no other transaction runs meanwhile.
  unsigned conflicts = 0;  // That the call has lost.
  Instant deadline = kNever;
};

// What a run last lost to.
struct Blame {
  ConflictCause cause = ConflictCause::kOther;
  const Access* row = nullptr;
};

// Belongs to one fiber, and is reused. The steps of a commit are in locking.h, validation.h and
// install.h.
class Txn {
 public:
  explicit Txn(Site& where);

  // Needs no lock held.
  void begin(const RunMode& how);

  // Forgets what the procedure did and what it saw of this node, keeping remote rows, leases and
  // locks for another run.
  void restart();

  // Adds the key, copying it, if the transaction has not used it.
  inline Access& access(TableId table, PartitionId partition, HashedKey key);

  void mark_read(Access& access) {
    access.read = true;
    floor = std::max(floor, access.seen.version());
  }

  // A nested transaction begins with mark(), and either way ends with keep() or undo_to().
  inline void change(Access& access, const Change& change);
  size_t mark();
  void keep();
  void undo_to(size_t mark);
  void discard_writes();

  const Placement& placement(const Access& access) const { return *access.placement; }
  bool is_local(const Access& access) const { return placement(access).role == Role::kPrimary; }
  Query query(TableId table, PartitionId partition) const {
    return {.table = table, .partition = partition, .lock = lock_word};
  }

  Footprint footprint() const;

  char* allocate(size_t size) {
    if (!scratch_.fits(size)) [[unlikely]] {
      grow_scratch(size);
    }
    return scratch_.take(size);
  }
  [[gnu::always_inline]] std::string_view copy(std::string_view bytes) {
    char* const copied = allocate(bytes.size());
    copy_short(copied, bytes);
    return {copied, bytes.size()};
  }
  template <typename T>
  T* allocate_raw(size_t count) {
    // NOLINTNEXTLINE(bugprone-sizeof-expression): T may be a pointer.
    return reinterpret_cast<T*>(allocate(count * sizeof(T)));
  }
  template <typename T>
  std::span<T> allocate_array(size_t count) {
    T* const items = allocate_raw<T>(count);
    std::uninitialized_default_construct_n(items, count);
    return {items, count};
  }

  // Ends the run by throwing Stopped.
  [[noreturn]] void stop(Error error);

  // Before anything that a hardware region cannot do: waiting, allocating, a system call.
  void leave_region() {
    if (region != nullptr) end_region();
  }

  // Where a simulation may run other fibers.
  void interleave() {
    if (strikes(site.chaos, Rarity::kFiberSwitch)) site.scheduler.yield();
  }

  Site& site;
  Round round;
  RunMode mode;
  uint64_t lock_word = 0;
  std::vector<TablePart> refused_scans;  // Of the call's runs so far; two-phase locking sets it.
  std::vector<Access*> accesses;
  std::vector<Access*> writes;  // A nested abort may have undone some.
  std::vector<RangeRead> ranges;
  std::vector<Lock*> locks;  // All that it has held.
  Version floor{};           // The newest version that it has seen or will overwrite.
  size_t write_bytes = 0;
  Region* region = nullptr;  // Set while the run is inside one.
  Warden* warden = nullptr;  // Set while one does its reads.
  Duration born{};           // When the call first ran, under two-phase locking.
  bool has_looked = false;   // At a user's row, which another transaction could now change.
  bool chopped = false;      // The region did not cover the whole run.
  bool misjudged = false;    // A speculation was wrong.
  Blame blame;
  std::optional<Error> failure;

 private:
  struct Undo {
    Access* access;
    Change change;
  };

  inline size_t slot_of(TableId table, HashedKey key) const;
  void grow_table();
  inline void set_change(Access& access, const Change& change);
  void note_undo(Access& access);
  [[noreturn]] void stop_for_size();
  void grow_scratch(size_t size);
  void end_region();

  Scratch scratch_;
  // Open addressing; one more than a place in `accesses`. Each run starts with only the front of
  // it, which stays in the CPU's cache.
  std::vector<uint32_t> table_;
  size_t slot_mask_;
  size_t accesses_before_growth_;
  std::vector<Undo> undo_;
  unsigned open_marks_ = 0;
};

[[gnu::always_inline]] inline size_t Txn::slot_of(TableId table, HashedKey key) const {
  size_t slot = (key.hash + raw(table) * size_t{37}) & slot_mask_;
  for (; table_[slot] != 0; slot = (slot + 1) & slot_mask_) {
    const Access& other = *accesses[table_[slot] - 1];
    if (other.key.hash == key.hash && other.table == table &&
        equal_short(other.key.bytes, key.bytes)) {
      break;
    }
  }
  return slot;
}

[[gnu::always_inline]] inline Access& Txn::access(TableId table, PartitionId partition,
                                                  HashedKey key) {
  if (accesses_before_growth_ == 0) [[unlikely]] {
    grow_table();
  }
  uint32_t& place = table_[slot_of(table, key)];
  if (place != 0) return *accesses[place - 1];
  char* const memory = allocate(sizeof(Access) + key.bytes.size());
  copy_short(memory + sizeof(Access), key.bytes);
  auto* const added = new (memory) Access;
  added->table = table;
  added->partition = partition;
  added->placement = &site.layout[partition];
  added->key = {{memory + sizeof(Access), key.bytes.size()}, key.hash};
  accesses.push_back(added);
  place = static_cast<uint32_t>(accesses.size());
  --accesses_before_growth_;
  return *added;
}

[[gnu::always_inline]] inline void Txn::change(Access& access, const Change& change) {
  if (open_marks_ > 0) note_undo(access);
  if (!std::exchange(access.listed, true)) writes.push_back(&access);
  set_change(access, change);
  if (write_bytes > kMaxWriteBytes) stop_for_size();
}

[[gnu::always_inline]] inline void Txn::set_change(Access& access, const Change& change) {
  if (!is_system_table(access.table)) {
    const size_t key_size = access.key.bytes.size();
    if (access.written()) write_bytes -= key_size + access.change.value.size();
    if (change.kind != Change::Kind::kNone) write_bytes += key_size + change.value.size();
  }
  access.change = change;
}

inline Error conflict() { return {ErrorCode::kConflict, {}}; }

}  // namespace tactus
