// Reads, checks and locks this node's rows, for its own transactions and for its peers'.
#pragma once

#include <array>
#include <optional>
#include <string>

#include "server/epoch/row_writer.h"
#include "server/txn/lock_word.h"
#include "server/txn/row_state.h"

namespace tactus {

// Raises an rts word to at least this time.
inline void raise_to(std::atomic<uint64_t>& word, Version time) {
  for (uint64_t seen = word.load();
       seen < raw(time) && !word.compare_exchange_weak(seen, raw(time));) {
  }
}

// Belongs to one worker in one view. No function waits or switches fibers.
class LocalRows {
 public:
  // Without `cpu_atomics`, only NICs may change lock words.
  LocalRows(RowWriter& writer, const VersionStore& versions, const LockWords& words,
            bool cpu_atomics, Chaos* chaos = nullptr);

  // Searches the index. If the query extends, it first extends the index's gaps.
  RowRef find(const RowQuery& query, HashedKey key);

  RowRef ref_of(const RowState& state) const {
    return {arena_.at<Row>(state.offset), state.incarnation};
  }

  // The row's state, having raised its rts to `extend_to` if that is set. `lock` is the asker's
  // lock word. Returns nothing if the row has been freed.
  inline std::optional<RowState> inspect(RowRef ref, uint64_t lock, Version extend_to) const;

  // The state of the key's row, without its value.
  RowState check(const RowQuery& query, HashedKey key);

  // The state and the value of the key's row, given what find() returned for it. The value lasts
  // until the next call.
  RowState fetch(const RowQuery& query, HashedKey key, RowRef found, std::string_view& value);

  // Finds and fetches the key's row. A query that extends raises the rts of the index's gaps only
  // if the key is absent, because that holds up every insert.
  RowState fetch(const RowQuery& query, HashedKey key, std::string_view& value);

  // If the query wants values, appends the present rows to `rows` until the range's limit is
  // reached or a page is full. Otherwise summarises the whole range.
  ScanSummary scan(const RowQuery& query, const Range& range, Buffer& rows, Ration ration = {});

  // Scans into a buffer of its own. The page lasts until the next call.
  ScanPage scan(const RowQuery& query, const Range& range, Ration ration = {}) {
    page_.clear();
    const ScanSummary summary = scan(query, range, page_, ration);
    return {page_.view(), summary};
  }

  // Tries once to lock the row, and updates `state`. Returns nothing if the row has been freed.
  inline std::optional<LockResult> try_lock(RowRef ref, uint64_t lock, RowState& state) const;

  // Tries once to lock the key's row, which is where `state` says if that has an offset. If the key
  // has no row it inserts a locked placeholder, with room for a value of this size.
  LockResult lock(const RowQuery& query, HashedKey key, size_t value_size, RowState& state);

  // The cache lines that this worker's searches are waiting for.
  Prefetches& prefetches() { return prefetches_; }

 private:
  inline void read_lock_state(Row& row, uint64_t lock, Version extend_to, RowState& state) const;
  inline void describe(RowRef ref, RowState& state) const;
  std::optional<RowView> append_row(const RowQuery& query, RowRef ref, Buffer& rows);

  RowWriter& writer_;
  Arena& arena_;
  RowReader reader_;
  const LockWords& words_;
  bool cpu_atomics_;
  size_t page_bytes_;
  std::array<RowRef, 64> scan_batch_;
  std::string scan_bound_;  // Where the scan's next batch begins.
  Buffer page_;
  Prefetches prefetches_;
};

// Every check of a local row takes these steps in this order, and only then reads the stamp.
//
// A writer locks the row, reads its rts, writes its stamp and unlocks it. A reader that raises the
// rts before it reads the lock word therefore either finds the lock or has its rts seen by the
// writer. A reader that finds no lock before it reads the stamp sees the stamp of every writer that
// had locked.
[[gnu::always_inline]] inline void LocalRows::read_lock_state(Row& row, uint64_t lock,
                                                              Version extend_to,
                                                              RowState& state) const {
  if (extend_to != Version{}) raise_to(row.rts, extend_to);
  state.rts = Version{row.rts.load()};
  state.locked = words_.is_locked(row.lock.load(), lock);
}

// The incarnation is read last, which shows that all the other words belonged to this row.
[[gnu::always_inline]] inline std::optional<RowState> LocalRows::inspect(RowRef ref, uint64_t lock,
                                                                         Version extend_to) const {
  RowState state;
  read_lock_state(*ref.row, lock, extend_to, state);
  state.stamp = ref.row->stamp();
  describe(ref, state);
  if (!ref.current()) return std::nullopt;
  return state;
}

[[gnu::always_inline]] inline std::optional<LockResult> LocalRows::try_lock(RowRef ref,
                                                                            uint64_t lock,
                                                                            RowState& state) const {
  uint64_t word = ref.row->lock.load(std::memory_order_relaxed);
  const bool held =
      cpu_atomics_ && words_.is_free(word) && ref.row->lock.compare_exchange_strong(word, lock);
  const std::optional<RowState> found = inspect(ref, lock, Version{});
  if (!found) [[unlikely]] {
    if (held) ref.row->lock.compare_exchange_strong(lock, 0);  // It was the slot's next occupant's.
    return std::nullopt;
  }
  state.assign_fields(*found);
  return held ? LockResult::kHeld : cpu_atomics_ ? LockResult::kBusy : LockResult::kFound;
}

[[gnu::always_inline]] inline void LocalRows::describe(RowRef ref, RowState& state) const {
  state.offset = arena_.offset_of(ref.row);
  state.incarnation = ref.incarnation;
  state.slot_size = ref.row->slot_size.load(std::memory_order_relaxed);
  state.value_size = ref.row->value_size.load(std::memory_order_relaxed);
}

}  // namespace tactus
