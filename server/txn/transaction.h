// One run of a transaction: what it has read, what it will write, and the locks that it holds.
#pragma once

#include <span>
#include <string_view>
#include <vector>

#include "server/catalogue/catalogue.h"
#include "server/peer/round.h"
#include "server/txn/conflict_cause.h"
#include "server/txn/read_sources.h"
#include "server/txn/reservation.h"
#include "server/txn/scratch.h"
#include "server/txn/worker_context.h"
#include "tactus/limits.h"
#include "tactus/result.h"

namespace tactus {

// Thrown through a procedure to end its run; Txn::failure says why.
struct Stopped {};

// What the caller asks of one run.
struct RunMode {
  Epoch snapshot = kLatest;
  bool speculates = true;  // An insert assumes that its key is absent, and an addition a number.
  bool after_conflict = false;  // The run before it lost, so it reads no copy that may be stale.
  bool locks_in_order = false;  // It first waits for the locks of the rows that the last run used.
  bool alone = false;           // It asks that no other transaction runs meanwhile.
  bool budgeted = false;        // Its memory is reserved, so it may be stopped for lack of any.
  unsigned conflicts = 0;       // How many the call has lost.
  Instant deadline = kNever;
};

// Why a run lost a conflict, and on which row if that is known.
struct ConflictReport {
  ConflictCause cause = ConflictCause::kOther;
  const Access* row = nullptr;
};

inline Error conflict() { return {ErrorCode::kConflict, {}}; }

// Belongs to one fiber, and is reused for run after run. The steps of a commit are in locking.h,
// write_checks.h, validation.h and install.h.
class Txn {
 public:
  explicit Txn(WorkerContext& context);

  // Starts a run. The last one must have released its locks.
  void begin(const RunMode& how);

  // Prepares to run the procedure again within the same run. It forgets the writes and what was
  // seen of this node, and keeps the remote rows and the locks.
  void restart();

  // A budgeted run that cannot have the memory it needs is stopped: with kTooLarge if that is more
  // than the node has, and otherwise as if it had lost a conflict. Only a function that allocates
  // or charges does so, and none may be called after the first install.

  // Whether the run was stopped because others have the memory.
  bool lacks_memory() const { return lacked_bytes_ != 0; }

  // Follows release_memory() after such a run. Returns false at the deadline.
  [[nodiscard]] bool await_memory() {
    has_grown_ = true;
    return reservation_.await(lacked_bytes_, mode.deadline);
  }

  // Whether the call has taken more than a fiber keeps from one call to the next.
  bool has_grown() const { return has_grown_ || round.has_grown(); }

  // Forgets the run, which has released its locks, and gives back all that the call has taken.
  void release_memory();

  // Counts memory that another module takes for this run.
  void charge(size_t bytes) {
    charged_bytes_ += bytes;
    if (charged_bytes_ > reservation_.free_bytes() / 4) cover(0);
  }

  // Counts `kept` bytes that pass from this run to the next, in place of any earlier ones, and
  // reserves `extra` more for that run. Returns false if there is no room.
  [[nodiscard]] bool try_keep_for_retry(size_t kept, size_t extra);

  // The key's entry in the read and write sets. A new key is copied.
  inline Access& access(TableId table, PartitionId partition, HashedKey key);

  Access& catalogue_head() { return access(kCatalogueTable, kEverywhere, catalogue_head_key()); }

  void mark_read(Access& access) {
    access.read = true;
    newest_seen = std::max(newest_seen, access.seen.version());
  }

  // Records that the run has taken a lock, so that it will be released.
  [[gnu::always_inline]] void hold(RowLock& lock) {
    lock.held = true;
    locks.push_back(&lock);
  }

  // Buffers a write. Stops the run if the writes pass their limit.
  inline void change(Access& access, const Change& change);
  void discard_writes();

  // A nested transaction begins with mark(). It ends with keep(), or with undo_to() its mark.
  size_t mark();
  void keep();
  void undo_to(size_t mark);

  RowQuery query(TableId table, PartitionId partition) const {
    return {.table = table, .partition = partition, .lock = lock_word};
  }

  // These give memory that lasts until the next begin().

  char* allocate(size_t size) {
    if (!scratch_.fits(size)) [[unlikely]] {
      return grow_scratch(size);
    }
    return scratch_.take(size);
  }
  // Returns a larger allocation with the same contents. A large one is moved, and not copied.
  char* reallocate(char* memory, size_t old_size, size_t size);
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

  // Records why the run has lost, and returns the error to end it with.
  Error lose(ConflictCause cause, const Access* row = nullptr) {
    last_conflict = {cause, row};
    return conflict();
  }

  // Marks a place between two steps of a commit where a simulation may run other fibers.
  void maybe_switch_fiber() {
    if (strikes(worker.chaos, Rarity::kFiberSwitch)) worker.scheduler.yield();
  }

  WorkerContext& worker;
  Round round;
  RunMode mode;
  ReadSources sources;
  uint64_t lock_word = 0;  // What this run puts in the lock words that it takes.
  std::vector<Access*> accesses;
  std::vector<Access*> writes;  // Some may no longer be written, after a nested abort.
  std::vector<RangeRead> ranges;
  std::vector<RowLock*> locks;  // Every lock that the run has taken, released or not.
  std::vector<Charge>
      charges;            // For its writes, from their admission until the locks are released.
  Version newest_seen{};  // Among the versions that it has read or will overwrite.

  // Whether other fibers may run while this one waits for memory. That is so until it has read a
  // user's row, which they could then change.
  bool may_step_aside = true;

  bool speculation_failed = false;  // The next run should not speculate.
  ConflictReport last_conflict;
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
  char* grow_scratch(size_t size);
  size_t bytes_in_use() const;
  void cover(size_t more);

  Reservation reservation_;
  Scratch scratch_;
  // A hash table with open addressing, whose slots hold a position in `accesses` plus one. Each run
  // starts with only the front of it, which stays in the CPU's cache.
  std::vector<uint32_t> table_;
  size_t slot_mask_;
  size_t accesses_before_growth_;
  std::vector<Undo> undo_;
  unsigned open_marks_ = 0;
  size_t write_bytes_ = 0;
  size_t charged_bytes_ = 0;
  size_t kept_bytes_ = 0;
  size_t lacked_bytes_ = 0;  // All that the run needed when it was stopped.
  bool has_grown_ = false;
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
  added->number = static_cast<uint32_t>(accesses.size());
  added->placement = &worker.view[partition];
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
  if (write_bytes_ > kMaxWriteBytes) stop_for_size();
}

[[gnu::always_inline]] inline void Txn::set_change(Access& access, const Change& change) {
  if (!is_system_table(access.table)) {
    const size_t key_size = access.key.bytes.size();
    if (access.written()) write_bytes_ -= key_size + access.change.value.size();
    if (change.kind != Change::Kind::kNone) write_bytes_ += key_size + change.value.size();
  }
  access.change = change;
}

}  // namespace tactus
