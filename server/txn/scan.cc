#include "server/txn/scan.h"

#include <algorithm>

#include "common/routing.h"
#include "server/store/tree_key.h"
#include "server/txn/fetch.h"
#include "server/txn/row_requests.h"

namespace tactus {
namespace {

constexpr size_t kPagesPerRound = 16;
constexpr size_t kMinPageRows = 4;
constexpr size_t kBytesPerTurn = size_t{256} << 10;

// A cursor over one partition's rows, which arrive a page at a time.
struct Cursor {
  PartitionId partition{};
  Range rest;
  bool exhausted = false;
  bool has_head = false;
  Entry head;
  Reader unread{{}};
  Ration ration{};
  uint32_t withheld_bytes = 0;  // As in the page's summary.

  bool head_lacks_value() const { return withheld_bytes != 0 && unread.empty(); }

  [[gnu::always_inline]] std::string_view take() {
    const std::string_view bytes = unread.rest();
    const bool is_short = !bytes.empty() && static_cast<unsigned char>(bytes[0]) < 0x80;
    return is_short ? unread.take(unread.take(1)[0]) : unread.sized();
  }

  [[gnu::always_inline]] void advance() {
    has_head = !unread.empty();
    if (has_head) head = {take(), take()};
  }
};

// A list that grows in the transaction's memory.
template <typename T>
class List {
 public:
  explicit List(Txn& txn) : txn_(txn) {}

  std::span<T> items() const { return {items_, size_}; }
  size_t size() const { return size_; }

  [[gnu::always_inline]] void push(T item) {
    if (size_ == capacity_) grow();
    std::construct_at(items_ + size_++, item);
  }

 private:
  static constexpr size_t kItemBytes = sizeof(T);  // NOLINT(bugprone-sizeof-expression)
  static constexpr size_t kLongListItems = 16384;

  // A short list is copied, so it grows in few steps. A long one is moved, so it grows in small
  // ones.
  void grow() {
    const size_t capacity =
        size_ < kLongListItems ? std::max<size_t>(16, size_ * 4) : size_ + size_ / 4;
    items_ = reinterpret_cast<T*>(txn_.reallocate(reinterpret_cast<char*>(items_),
                                                  size_ * kItemBytes, capacity * kItemBytes));
    capacity_ = capacity;
  }

  Txn& txn_;
  T* items_ = nullptr;
  size_t size_ = 0;
  size_t capacity_ = 0;
};

class Scan {
 public:
  Scan(Txn& txn, const ResolvedTable& table, const Range& range, bool wants_values)
      : txn_(txn), table_(table.id), range_(range), wants_values_(wants_values) {
    txn.may_step_aside = false;
    range_.from = txn.copy(range.from);
    range_.to = txn.copy(range.to);
    const unsigned partitions = txn.worker.view.partition_count();
    const auto sole = sole_partition_of(table.options, range, partitions);
    cursors_ = txn.allocate_array<Cursor>(sole ? 1 : partitions);
    for (size_t i = 0; i < cursors_.size(); ++i) {
      cursors_[i].partition = sole.value_or(static_cast<PartitionId>(i));
      cursors_[i].rest = range_;
    }
  }

  Version newest() const { return newest_; }

  // Ends the scan once it has this many bytes. Each partition of a snapshot starts with a little
  // more than its share of them.
  void end_at(size_t bytes) {
    bytes_wanted_ = bytes;
    if (txn_.mode.snapshot == kLatest) return;
    for (Cursor& cursor : cursors_) cursor.ration.bytes = (bytes + bytes / 8) / cursors_.size() + 1;
  }

  void fill_all() {
    // Each partition is asked for twice its share of the limit, so that few need a second page.
    const size_t share = range_.limit / cursors_.size();
    const size_t rows =
        cursors_.size() == 1 || share > range_.limit / 4 ? range_.limit : 2 * share + kMinPageRows;
    const size_t per_round = shrinkable(txn_.worker.chaos, "scan.pages_per_round", kPagesPerRound);
    for (size_t done = 0; done < cursors_.size(); done += per_round) {
      fill(cursors_.subspan(done, std::min(per_round, cursors_.size() - done)),
           std::min(rows, range_.limit));
    }
  }

  std::span<const Entry> merge() {
    const std::span<const Access*> own = own_writes();
    List<Entry> rows(txn_);
    if (own.empty() && cursors_.size() == 1 && bytes_wanted_ == SIZE_MAX)
      take_page_of(cursors_[0], rows);
    const auto take = [&](const Entry& row) {
      rows.push(row);
      bytes_wanted_ -=
          std::min(bytes_wanted_, row.key.size() + row.value.size() + Ration::kRowBytes);
    };
    for (size_t next_own = 0; rows.size() < range_.limit && bytes_wanted_ > 0;) {
      Cursor* const cursor = first_cursor(range_.limit - rows.size());
      const Access* const write = next_own < own.size() ? own[next_own] : nullptr;
      if (write != nullptr && (cursor == nullptr || !before(cursor->head.key, write->key.bytes))) {
        ++next_own;
        if (cursor != nullptr && cursor->head.key == write->key.bytes) cursor->advance();
        if (write->change.kind == Change::Kind::kPut) take({write->key.bytes, write->change.value});
      } else if (cursor != nullptr) {
        take(cursor->head);
        cursor->advance();
      } else {
        break;
      }
    }
    return rows.items();
  }

 private:
  // A scan of one partition that the transaction has not written has nothing to merge.
  void take_page_of(Cursor& only, List<Entry>& rows) const {
    if (!std::exchange(only.has_head, false)) return;
    rows.push(only.head);
    while (!only.unread.empty() && rows.size() < range_.limit) {
      const std::string_view key = only.take();
      rows.push({key, only.take()});
    }
  }

  bool before(std::string_view left, std::string_view right) const {
    return range_.reverse ? right < left : left < right;
  }

  std::span<const Access*> own_writes() {
    List<const Access*> own(txn_);
    const KeySlice from = KeySlice::of(range_.from);
    for (const Access* write : txn_.writes) {
      if (write->table != table_ || KeySlice::of(write->key.bytes).surely_below(from)) continue;
      if (write->written() && contains(range_, write->key.bytes)) own.push(write);
    }
    std::sort(own.items().begin(), own.items().end(),
              [this](const Access* left, const Access* right) {
                return before(left->key.bytes, right->key.bytes);
              });
    return own.items();
  }

  // A withheld value is fetched only once its row is the next.
  Cursor* first_cursor(size_t rows_wanted) {
    for (;;) {
      Cursor* first = nullptr;
      for (Cursor& cursor : cursors_) {
        if (!cursor.has_head && !cursor.exhausted) refill(cursor, rows_wanted);
        if (cursor.has_head && (first == nullptr || before(cursor.head.key, first->head.key)))
          first = &cursor;
      }
      if (first == nullptr || !first->head_lacks_value()) return first;
      refill(*first, rows_wanted);
    }
  }

  // A partition that has used up its ration may hold all the rows that come next, so it doubles.
  void refill(Cursor& cursor, size_t rows_wanted) {
    if (cursor.ration.bytes != 0) {
      cursor.ration.bytes =
          std::max<size_t>(std::min(2 * cursor.ration.bytes, bytes_wanted_), cursor.withheld_bytes);
    }
    fill({&cursor, 1}, rows_wanted);
  }

  bool has_policy() const {
    return txn_.sources.policy != nullptr && txn_.mode.snapshot == kLatest &&
           !is_system_table(table_);
  }

  bool is_here(const Cursor& cursor) const {
    const Placement& placement = txn_.worker.view[cursor.partition];
    return wants_values_ ? reads_here(txn_, placement, txn_.mode.snapshot)
                         : placement.role == Role::kPrimary;
  }

  void fill(std::span<Cursor> cursors, size_t rows) {
    if (bytes_since_yield_ > shrinkable(txn_.worker.chaos, "scan.bytes_per_turn",
                                        kBytesPerTurn)) {  // The worker must go on sealing epochs.
      bytes_since_yield_ = 0;
      txn_.worker.scheduler.yield();
    }
    bool asked = false;
    for (Cursor& cursor : cursors) {
      cursor.rest.limit = rows;
      RowQuery query = txn_.query(table_, cursor.partition);
      query.wants_values = wants_values_;
      query.snapshot = txn_.mode.snapshot;
      if (has_policy()) {
        accept_page(cursor, txn_.sources.policy->scan(query, cursor.rest));
        txn_.ranges.back().confirmed = true;
      } else if (is_here(cursor)) {
        accept_page(cursor, txn_.worker.rows.scan(query, cursor.rest, cursor.ration));
      } else {
        request_scan(txn_.round, txn_.worker.view[cursor.partition].primary, query, cursor.rest,
                     cursor.ration);
        asked = true;
      }
    }
    if (!asked) return;
    txn_.round.wait();
    for (Cursor& cursor : cursors) {
      if (is_here(cursor)) continue;
      Reader& replies = txn_.round.replies(txn_.worker.view[cursor.partition].primary);
      accept_page(cursor, take_page(replies));
    }
  }

  void accept_page(Cursor& cursor, const ScanPage& page) {
    const ScanSummary& summary = page.summary;
    bytes_since_yield_ += page.rows.size();
    RangeRead covered{table_,         cursor.partition, cursor.rest.from,
                      cursor.rest.to, summary.digest,   txn_.copy(page.rows)};
    cursor.unread = Reader(covered.rows);
    cursor.advance();
    cursor.exhausted = summary.exhausted != 0;
    cursor.withheld_bytes = summary.withheld_bytes;
    if (!cursor.exhausted) stop_at_last_row(cursor, covered);
    newest_ = std::max(newest_, summary.digest.newest);
    if (txn_.mode.snapshot != kLatest) return;
    txn_.newest_seen = std::max(txn_.newest_seen, summary.digest.newest);

    txn_.ranges.push_back(covered);
  }

  // A page that did not reach the range's end covers it only as far as its last whole row.
  void stop_at_last_row(Cursor& cursor, RangeRead& covered) {
    std::string_view last;
    for (Reader rows(covered.rows); !rows.empty(); rows.sized()) last = rows.sized();
    const bool repeats_last = cursor.withheld_bytes != 0;
    if (range_.reverse) {
      covered.from = cursor.rest.to = repeats_last ? key_after(last) : last;
      cursor.exhausted = cursor.rest.to.empty();
    } else {
      covered.to = cursor.rest.from = repeats_last ? last : key_after(last);
    }
  }

  std::string_view key_after(std::string_view key) {
    char* const after = txn_.allocate(key.size() + 1);
    *write_raw(after, key) = '\0';
    return {after, key.size() + 1};
  }

  Txn& txn_;
  TableId table_;
  Range range_;
  bool wants_values_;
  std::span<Cursor> cursors_;
  Version newest_{};
  size_t bytes_wanted_ = SIZE_MAX;
  size_t bytes_since_yield_ = 0;
};

bool is_empty(const Range& range) {
  return range.limit == 0 || (!range.to.empty() && range.to <= range.from);
}

}  // namespace

std::span<const Entry> scan(Txn& txn, const ResolvedTable& table, const Range& range) {
  if (is_empty(range)) return {};
  Scan scan(txn, table, range, /*wants_values=*/true);
  scan.fill_all();
  return scan.merge();
}

std::span<const Entry> scan_page(Txn& txn, const ResolvedTable& table, const Range& range,
                                 size_t page_bytes) {
  if (is_empty(range)) return {};
  Scan scan(txn, table, range, /*wants_values=*/true);
  scan.end_at(page_bytes);
  scan.fill_all();
  return scan.merge();
}

Version newest_version_in(Txn& txn, const ResolvedTable& table, const Range& range) {
  if (is_empty(range)) return {};
  Scan scan(txn, table, range, /*wants_values=*/false);
  scan.fill_all();
  return scan.newest();
}

}  // namespace tactus
