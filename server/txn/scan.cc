#include "server/txn/scan.h"

#include <algorithm>

#include "common/routing.h"
#include "server/store/tree_key.h"
#include "server/txn/fetch.h"
#include "server/txn/warden.h"

namespace tactus {
namespace {

constexpr size_t kPagesPerRound = 16;  // Bounds a reply's size.
constexpr size_t kMinPageRows = 4;
constexpr size_t kBytesPerTurn = size_t{256} << 10;

// One partition's rows, a page at a time.
struct Source {
  PartitionId partition{};
  Range rest;
  bool exhausted = false;
  bool has_head = false;
  Entry head;
  Reader unread{{}};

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

  void push(const T& item) {
    if (size_ == capacity_) {
      capacity_ = std::max<size_t>(16, capacity_ * 4);
      T* const larger = txn_.allocate_raw<T>(capacity_);
      std::uninitialized_copy_n(items_, size_, larger);
      items_ = larger;
    }
    std::construct_at(items_ + size_++, item);
  }

 private:
  Txn& txn_;
  T* items_ = nullptr;
  size_t size_ = 0;
  size_t capacity_ = 0;
};

class Scan {
 public:
  Scan(Txn& txn, const ResolvedTable& table, const Range& range, bool wants_values)
      : txn_(txn), table_(table.id), range_(range), wants_values_(wants_values) {
    txn.has_looked = true;
    range_.from = txn.copy(range.from);
    range_.to = txn.copy(range.to);
    const unsigned partitions = txn.site.layout.partition_count();
    const auto sole = sole_partition_of(table.options, range, partitions);
    sources_ = txn.allocate_array<Source>(sole ? 1 : partitions);
    for (size_t i = 0; i < sources_.size(); ++i) {
      sources_[i].partition = sole.value_or(static_cast<PartitionId>(i));
      sources_[i].rest = range_;
    }
  }

  Version newest() const { return newest_; }

  void fill_all() {
    // Twice a fair share seldom needs a second page.
    const size_t share = range_.limit / sources_.size();
    const size_t rows =
        sources_.size() == 1 || share > range_.limit / 4 ? range_.limit : 2 * share + kMinPageRows;
    for (size_t done = 0; done < sources_.size(); done += kPagesPerRound) {
      fill(sources_.subspan(done, std::min(kPagesPerRound, sources_.size() - done)),
           std::min(rows, range_.limit));
    }
  }

  std::span<const Entry> merge() {
    const std::span<const Access*> own = own_writes();
    List<Entry> rows(txn_);
    if (own.empty() && sources_.size() == 1) {
      for (Source& only = sources_[0]; only.has_head && rows.size() < range_.limit; only.advance())
        rows.push(only.head);
    }
    for (size_t next_own = 0; rows.size() < range_.limit;) {
      Source* const source = first_source(range_.limit - rows.size());
      const Access* const write = next_own < own.size() ? own[next_own] : nullptr;
      if (write != nullptr && (source == nullptr || !before(source->head.key, write->key.bytes))) {
        ++next_own;
        if (source != nullptr && source->head.key == write->key.bytes) source->advance();
        if (write->change.kind == Change::Kind::kPut)
          rows.push({write->key.bytes, write->change.value});
      } else if (source != nullptr) {
        rows.push(source->head);
        source->advance();
      } else {
        break;
      }
    }
    return rows.items();
  }

 private:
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

  Source* first_source(size_t rows_wanted) {
    Source* first = nullptr;
    for (Source& source : sources_) {
      if (!source.has_head && !source.exhausted) fill({&source, 1}, rows_wanted);
      if (source.has_head && (first == nullptr || before(source.head.key, first->head.key)))
        first = &source;
    }
    return first;
  }

  bool is_guarded() const {
    return txn_.warden != nullptr && txn_.mode.snapshot == kLatest && !is_system_table(table_);
  }

  bool is_here(const Source& source) const {
    const Placement& placement = txn_.site.layout[source.partition];
    return wants_values_ ? reads_here(txn_, placement, txn_.mode.snapshot)
                         : placement.role == Role::kPrimary;
  }

  void fill(std::span<Source> sources, size_t rows) {
    if (bytes_since_yield_ > kBytesPerTurn) {  // The worker must go on sealing epochs.
      bytes_since_yield_ = 0;
      txn_.leave_region();
      txn_.site.scheduler.yield();
    }
    bool asked = false;
    for (Source& source : sources) {
      source.rest.limit = rows;
      Query query = txn_.query(table_, source.partition);
      query.wants_values = wants_values_;
      query.snapshot = txn_.mode.snapshot;
      if (is_guarded()) {
        const ScanPage page = txn_.warden->scan(query, source.rest);
        take_page(source, page.rows, page.summary);
        txn_.ranges.back().confirmed = true;
      } else if (is_here(source)) {
        Buffer& page = txn_.site.page;
        page.clear();
        const ScanSummary summary = txn_.site.owner.scan(query, source.rest, page);
        take_page(source, page.view(), summary);
      } else {
        txn_.leave_region();
        ask_scan(txn_.round, txn_.site.layout[source.partition].primary, query, source.rest);
        asked = true;
      }
    }
    if (!asked) return;
    txn_.round.wait();
    for (Source& source : sources) {
      if (is_here(source)) continue;
      Reader& replies = txn_.round.replies(txn_.site.layout[source.partition].primary);
      const std::string_view page = replies.sized();
      take_page(source, page, replies.fixed<ScanSummary>());
    }
  }

  void take_page(Source& source, std::string_view page, const ScanSummary& summary) {
    bytes_since_yield_ += page.size();
    RangeRead covered{table_,         source.partition, source.rest.from,
                      source.rest.to, summary.digest,   txn_.copy(page)};
    source.unread = Reader(covered.rows);
    source.advance();
    source.exhausted = summary.exhausted != 0;
    if (!source.exhausted) stop_at_last_row(source, covered);
    newest_ = std::max(newest_, summary.digest.newest);
    if (txn_.mode.snapshot != kLatest) return;
    txn_.floor = std::max(txn_.floor, summary.digest.newest);
    if (txn_.ranges.size() == txn_.ranges.capacity()) txn_.leave_region();
    txn_.ranges.push_back(covered);
  }

  void stop_at_last_row(Source& source, RangeRead& covered) {
    std::string_view last;
    for (Reader rows(covered.rows); !rows.empty(); rows.sized()) last = rows.sized();
    if (range_.reverse) {
      covered.from = source.rest.to = last;
      source.exhausted = last.empty();
    } else {
      char* const after = txn_.allocate(last.size() + 1);
      *write_raw(after, last) = '\0';
      covered.to = source.rest.from = {after, last.size() + 1};
    }
  }

  Txn& txn_;
  TableId table_;
  Range range_;
  bool wants_values_;
  std::span<Source> sources_;
  Version newest_{};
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

Version survey(Txn& txn, const ResolvedTable& table, const Range& range) {
  if (is_empty(range)) return {};
  Scan scan(txn, table, range, /*wants_values=*/false);
  scan.fill_all();
  return scan.newest();
}

void ask_scan(Round& round, NodeId owner, const Query& query, const Range& range) {
  Buffer& request = round.ask(owner);
  request.put_fixed(RequestKind::kScan);
  request.put_fixed(query);
  put_range(request, range);
}

}  // namespace tactus
