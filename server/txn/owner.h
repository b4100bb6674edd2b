// What a node's own CPU does to its rows, for its transactions and for its peers'.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <vector>

#include "server/epoch/row_writer.h"
#include "server/epoch/snapshot_walk.h"
#include "server/txn/lock_word.h"

namespace tactus {

enum class RequestKind : uint8_t {
  kFetch,  // Query, key; the reply is RowState, value.
  kScan,   // Query, ScanShape, from, to; the reply is rows (key, value), then ScanSummary.
  kLock,   // Query, value size, key; the reply is LockResult, RowState.
  kShape,  // Query; the reply is a HashShape.
  kCopy,   // PartitionId; the reply is a flag for the last chunk, and a chunk.
  kStamp,  // A notice: Query, key. Raises the row's rts.

  // Under two-phase locking. The first two are patient.
  // Contender, a count, and each LockStep with its key. The reply is how many were granted, and if
  // all were, for each: whether its copy is current or else the row, and the answer to a kLock.
  kLockSteps,
  kLockRange,  // Contender, then as kScan; the reply is whether it was granted, then as to kScan.
  kUnlock,     // A notice: the id of a Contender.

  // For the cache.
  kFetchPage,  // As kFetch; the reply ends with a sized page.
  kRecall,     // A count and LockNames; patient with retained locks, otherwise a notice.
  kOutdate,    // A notice: a page's number, LockName.
  // A notice: a ticket, Contender, and for each page its number, LockName and counted key hashes.
  kCallBack,
  kCalledBack,  // A notice: the ticket, whether the writer is refused, and sized RowMasks.
};

struct Query {
  TableId table{};
  PartitionId partition{};
  bool wants_values = false;
  bool expects_absence = false;
  Epoch snapshot = kLatest;
  uint64_t lock = 0;    // The asker's lock word.
  Version extend_to{};  // If set, the rows and gaps stay as they are until this logical time.
};

// A key's row; the default is a key that has none.
struct RowState {
  Offset offset{};
  Stamp stamp;
  Version rts{};  // Binding only if the row is not locked.
  uint32_t incarnation = 0;
  uint32_t value_size = 0;
  uint32_t slot_size = 0;
  uint32_t locked = 0;  // By another transaction.
};

enum class LockResult : uint8_t {
  kHeld,
  kBusy,
  kFound,  // Only a NIC may lock it, and the state says where it is.
  kNoMemory,
};

// Tells whether two looks at a range saw the same rows. Tombstones count too, or an insert and a
// delete between the two would go unseen; but only those of the open epoch, as older ones vanish.
struct RangeDigest {
  uint64_t present = 0;
  uint64_t tombstones = 0;  // Those of the next.
  Epoch tombstone_epoch{};
  Version newest{};

  void add(uint64_t key_hash, Stamp stamp);
  uint64_t in(Epoch epoch) const { return present + (tombstone_epoch >= epoch ? tombstones : 0); }
};

struct ScanShape {
  uint64_t limit = 0;
  uint64_t reverse = 0;
};

struct ScanSummary {
  RangeDigest digest;
  uint32_t locked = 0;     // Some row is, by another transaction.
  uint32_t exhausted = 0;  // Otherwise the summary reaches only to the last row.
};

Query take_query(Reader& request);
HashedKey take_key(Reader& request);
Range take_range(Reader& request);
void put_range(Buffer& request, const Range& range);

// For one worker in one view. A change that must not be missed comes before the checks: an
// extension before the lock word is read, and the lock word before the stamp.
class Owner {
 public:
  Owner(RowWriter& writer, const History& history, const LockWords& words, bool cpu_atomics);

  RowRef find(const Query& query, HashedKey key);
  RowRef ref_of(const RowState& state) const {
    return {arena_.at<Row>(state.offset), state.incarnation};
  }

  // Nothing if the row has been freed.
  std::optional<RowState> inspect(RowRef ref, uint64_t lock, Version extend_to) const;

  // `found` is where to look first. `value` lasts until the next call.
  RowState fetch(const Query& query, HashedKey key, RowRef found, std::string_view& value);
  RowState check(const Query& query, HashedKey key);

  // If the query wants values, appends the present rows to `rows`, each as its sized key and value,
  // until the limit or a page is full. Otherwise covers the whole range.
  ScanSummary scan(const Query& query, const Range& range, Buffer& rows);

  // Locks the key's row without waiting, making a placeholder if it has none. `state` is where to
  // look first.
  LockResult lock(const Query& query, HashedKey key, size_t value_size, RowState& state);

  // As lock(), for the usual case: the row is where `state` says, and its lock word is zero.
  // Otherwise false, with nothing changed. Needs the CPU's atomics.
  bool lock_quickly(uint64_t lock, RowState& state) const;

  // The replies to a kFetch that wants the value, and to a kLock.
  RowState answer_fetch(const Query& query, HashedKey key, Buffer& reply);
  void answer_lock(const Query& query, HashedKey key, size_t value_size, Buffer& reply);

  // Answers a request of a kind up to kStamp, but not kCopy.
  void serve(RequestKind kind, Reader& request, Buffer& reply);

 private:
  RowRef find_unextended(Query query, HashedKey key);
  std::optional<RowView> append_row(const Query& query, RowRef ref, Buffer& rows);
  LockResult lock_found(RowRef ref, uint64_t lock, RowState& state, bool& freed) const;
  void describe(RowRef ref, RowState& state) const;

  RowWriter& writer_;
  Arena& arena_;
  RowReader reader_;
  const LockWords& words_;
  bool cpu_atomics_;
  std::array<RowRef, 64> found_;  // A scan's batch.
  std::string bound_;             // Where its next batch begins.
  Buffer rows_;
};

inline void raise_to(std::atomic<uint64_t>& word, Version time) {
  for (uint64_t seen = word.load();
       seen < raw(time) && !word.compare_exchange_weak(seen, raw(time));) {
  }
}

// The catalogue, and the outcomes of calls, may use the headroom so that a full node can delete.
inline constexpr TableId kCatalogueTable = make_table_id(0, IndexKind::kBtree);
inline constexpr TableId kOutcomeTable = make_table_id(1, IndexKind::kHash);
inline constexpr uint32_t kFirstUserSerial = 2;

constexpr bool is_system_table(TableId table) { return table <= kOutcomeTable; }

inline void Owner::describe(RowRef ref, RowState& state) const {
  state.offset = arena_.offset_of(ref.row);
  state.incarnation = ref.incarnation;
  state.slot_size = ref.row->slot_size.load(std::memory_order_relaxed);
  state.value_size = ref.row->value_size.load(std::memory_order_relaxed);
}

inline bool Owner::lock_quickly(uint64_t lock, RowState& state) const {
  if (state.offset == Offset{}) return false;
  const RowRef ref = ref_of(state);
  Row& row = *ref.row;
  if (uint64_t free = 0; !row.lock.compare_exchange_strong(free, lock)) return false;
  const Version rts{row.rts.load()};
  const Stamp stamp = row.stamp();
  const uint32_t value_size = row.value_size.load(std::memory_order_relaxed);
  if (!ref.current()) {
    row.lock.compare_exchange_strong(lock, 0);
    return false;
  }
  state.rts = rts;
  state.stamp = stamp;
  state.value_size = value_size;
  state.locked = 0;
  return true;
}

inline std::optional<RowState> Owner::inspect(RowRef ref, uint64_t lock, Version extend_to) const {
  Row& row = *ref.row;
  if (extend_to != Version{}) raise_to(row.rts, extend_to);
  RowState state;
  state.rts = Version{row.rts.load()};
  state.locked = words_.is_locked(row.lock.load(), lock);
  state.stamp = row.stamp();
  describe(ref, state);
  if (!ref.current()) return std::nullopt;
  return state;
}

}  // namespace tactus
