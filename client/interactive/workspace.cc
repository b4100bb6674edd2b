#include "client/interactive/workspace.h"

#include <algorithm>

#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kKeysPerRequest = 4096;
constexpr size_t kMaxSpareRows = 1024;

// How many rows to ask for after a page that filled up. The node learns how large rows are only by
// fetching them, so asking for many more than fit would waste its work.
size_t rows_after_full_page(size_t rows) { return rows + rows / 8 + 1; }

Result<void> check_size(std::string_view what, std::string_view bytes, size_t limit) {
  if (bytes.size() <= limit) return {};
  return Error{ErrorCode::kTooLarge, fmt::format("the {} {} has {} bytes, and the limit is {}",
                                                 what, quote(bytes), bytes.size(), limit)};
}

Result<void> check_row(const Table& table, std::string_view key) {
  TACTUS_TRY(check_size("table name", table.name(), kMaxNameBytes));
  return check_size("key", key, kMaxKeyBytes);
}

}  // namespace

// Merges the pages of stored rows with the transaction's own writes.
class Workspace::Scan {
 public:
  Scan(Workspace& workspace, const Table& table, const Range& range, const RowVisitor& visit)
      : workspace_(workspace), table_(table), range_(range), visit_(visit) {
    find_next_written();
  }
  Scan(const Scan&) = delete;
  Scan& operator=(const Scan&) = delete;

  // Adds the range that the scan has covered to the read set, however the scan ended.
  ~Scan() {
    ReadSet& reads = workspace_.reads_;
    if (reached_end_) {
      reads.note_range(table_.name(), range_.from, range_.to);
    } else if (last_key_ && range_.reverse) {
      reads.note_range(table_.name(), *last_key_, range_.to);
    } else if (last_key_) {
      reads.note_range(table_.name(), range_.from, wire::key_after(*last_key_));
    }
  }

  Result<void> run() {
    TACTUS_TRY_ASSIGN(Reading reading, workspace_.start_reading());
    Range rest = range_;
    std::string bound;
    size_t page_rows = SIZE_MAX;
    for (bool more = true; more && !stopped_;) {
      rest.limit = std::min(rows_to_fetch(), page_rows);
      const Reply reply = workspace_.read_page(reading, wire::kScan,
                                               wire::encode(wire::ScanRequest{table_.name(), rest}),
                                               {table_, range_.from});
      TACTUS_TRY_ASSIGN(const auto page, decode_result<wire::RowPage>(wire::kScan, reply));
      if (range_.limit == 0) return {};
      if (page.more && page.rows.empty()) return malformed_reply(wire::kScan);
      more = page.more || page.rows.size() >= rest.limit;
      page_rows = page.more ? rows_after_full_page(page.rows.size()) : 2 * page.rows.size();
      if (reading.epoch == 0 && (page.more || (more && written_rows() > 0))) {
        TACTUS_TRY(workspace_.open_own_snapshot(reading));
        continue;
      }
      workspace_.reads_.note_table(table_.name(), page.table_id);
      for (const wire::Row& row : page.rows) TACTUS_TRY(pass_stored(row));
      more = more && wire::continue_after(rest, page.rows.back().key, bound);
    }
    while (next_written_ && !stopped_) TACTUS_TRY(pass(std::string(*next_written_), std::nullopt));
    reached_end_ = !stopped_;
    return {};
  }

 private:
  size_t written_rows() const {
    const WriteBuffer::Rows* const rows = workspace_.writes_.rows_of(table_.name());
    return rows == nullptr ? 0 : rows->size();
  }

  // Returns how many rows to ask for: those still wanted, and some to spare, as the transaction may
  // have deleted some of the stored rows.
  size_t rows_to_fetch() const {
    const size_t wanted = range_.limit - visited_;
    return std::max(wanted, wanted + std::min(written_rows(), kMaxSpareRows));
  }

  bool precedes(std::string_view left, std::string_view right) const {
    return range_.reverse ? left > right : left < right;
  }

  void find_next_written() {
    next_written_.reset();
    const WriteBuffer::Rows* const rows = workspace_.writes_.rows_of(table_.name());
    if (rows == nullptr) return;
    auto next = rows->end();
    if (range_.reverse) {
      if (last_key_ || !range_.to.empty())
        next = rows->lower_bound(last_key_ ? *last_key_ : range_.to);
      if (next != rows->begin() && (--next)->first >= range_.from) next_written_ = next->first;
    } else {
      next = last_key_ ? rows->upper_bound(*last_key_) : rows->lower_bound(range_.from);
      if (next != rows->end() && (range_.to.empty() || next->first < range_.to)) {
        next_written_ = next->first;
      }
    }
  }

  Result<void> pass_stored(const wire::Row& row) {
    while (next_written_ && !stopped_ && precedes(*next_written_, row.key)) {
      TACTUS_TRY(pass(std::string(*next_written_), std::nullopt));
    }
    return stopped_ ? Result<void>() : pass(row.key, row.value);
  }

  Result<void> pass(std::string_view key, std::optional<std::string_view> value) {
    last_key_ = key;
    const PendingRow* written = nullptr;
    if (next_written_ == key) {
      written = workspace_.writes_.find(table_.name(), key);
      find_next_written();
    }
    if (written == nullptr || !written->replaces()) {
      workspace_.reads_.note_scanned_row(table_.name(), key);
    }
    std::optional<std::string> changed;
    if (written != nullptr) {
      TACTUS_TRY_ASSIGN(changed, written->applied_to(key, value));
      value = changed;
    }
    if (value) stopped_ = !visit_(key, *value) || ++visited_ == range_.limit;
    return {};
  }

  Workspace& workspace_;
  const Table& table_;
  const Range& range_;
  const RowVisitor& visit_;
  std::optional<std::string> last_key_;
  std::optional<std::string> next_written_;
  size_t visited_ = 0;
  bool stopped_ = false;
  bool reached_end_ = false;
};

Result<void> Workspace::take_snapshot() {
  if (snapshot_ != nullptr) return {};
  TACTUS_TRY_ASSIGN(snapshot_, SnapshotLease::open(caller_, options_.timeout));
  last_read_epoch_ = snapshot_->epoch();
  return {};
}

Result<Workspace::Reading> Workspace::start_reading() {
  if (options_.isolation >= Isolation::kReadCommitted) return Reading{};
  TACTUS_TRY(take_snapshot());
  return Reading{.epoch = snapshot_->epoch()};
}

Result<void> Workspace::open_own_snapshot(Reading& reading) {
  TACTUS_TRY_ASSIGN(reading.own_snapshot, SnapshotLease::open(caller_, options_.timeout));
  reading.epoch = reading.own_snapshot->epoch();
  return {};
}

Reply Workspace::read_page(const Reading& reading, std::string_view procedure,
                           const Buffer& request, const Home& home) {
  Reply reply = caller_.call(procedure, {request.view()},
                             {home, Delivery::kReadOnly, options_.timeout}, {reading.epoch});
  if (reply.ok()) last_read_epoch_ = reading.epoch != 0 ? reading.epoch : reply.epoch;
  return reply;
}

Result<std::vector<std::optional<std::string>>> Workspace::fetch(std::span<const Lookup> lookups) {
  std::vector<std::optional<std::string>> values;
  if (lookups.empty()) return values;
  TACTUS_TRY_ASSIGN(Reading reading, start_reading());
  for (size_t page_rows = kKeysPerRequest; values.size() < lookups.size();) {
    const std::span<const Lookup> asked =
        lookups.subspan(values.size(), std::min(lookups.size() - values.size(), page_rows));
    const Reply reply = read_page(reading, wire::kMultiGet,
                                  wire::encode(wire::MultiGetRequest{{asked.begin(), asked.end()}}),
                                  {asked[0].table, asked[0].key});
    // A node fetches many rows at once, and so may run out of working memory if they are large.
    if (!reply.ok() && reply.error().code == ErrorCode::kTooLarge && asked.size() > 1) {
      page_rows = asked.size() / 4 + 1;
      continue;
    }
    TACTUS_TRY_ASSIGN(const auto page, decode_result<wire::MultiGetReply>(wire::kMultiGet, reply));
    if (page.items.empty() || page.items.size() > asked.size()) {
      return malformed_reply(wire::kMultiGet);
    }
    const size_t rows = page.items.size();
    page_rows =
        std::min(rows < asked.size() ? rows_after_full_page(rows) : 2 * rows, kKeysPerRequest);
    if (reading.epoch == 0 && page.items.size() < lookups.size()) {
      TACTUS_TRY(open_own_snapshot(reading));
      continue;
    }
    for (size_t i = 0; i < page.items.size(); ++i) {
      reads_.note_table(asked[i].table.name(), page.items[i].table_id);
      reads_.note_get(asked[i].table.name(), asked[i].key, page.items[i].value);
      values.emplace_back(page.items[i].value);
    }
  }
  return values;
}

Result<std::vector<std::optional<std::string>>> Workspace::get(std::span<const Lookup> lookups) {
  std::vector<std::optional<std::string>> values(lookups.size());
  std::vector<Lookup> missing;
  std::vector<size_t> places;
  for (size_t i = 0; i < lookups.size(); ++i) {
    const Lookup& lookup = lookups[i];
    TACTUS_TRY(check_row(lookup.table, lookup.key));
    const PendingRow* const written = writes_.find(lookup.table.name(), lookup.key);
    if (written != nullptr && written->replaces()) continue;
    if (const auto* const known = reads_.remembered(lookup.table.name(), lookup.key)) {
      values[i] = *known;
    } else {
      missing.push_back(lookup);
      places.push_back(i);
    }
  }
  TACTUS_TRY_ASSIGN(std::vector<std::optional<std::string>> fetched, fetch(missing));
  for (size_t i = 0; i < places.size(); ++i) values[places[i]] = std::move(fetched[i]);

  for (size_t i = 0; i < lookups.size(); ++i) {
    if (const PendingRow* const written = writes_.find(lookups[i].table.name(), lookups[i].key)) {
      TACTUS_TRY_ASSIGN(values[i], written->applied_to(lookups[i].key, values[i]));
    }
  }
  return values;
}

Result<void> Workspace::scan(const Table& table, const Range& range, const RowVisitor& visit) {
  TACTUS_TRY(check_row(table, range.from));
  TACTUS_TRY(check_row(table, range.to));
  return Scan(*this, table, range, visit).run();
}

Result<void> Workspace::write(const Table& table, std::string_view key, BufferedChange change) {
  TACTUS_TRY(check_row(table, key));
  TACTUS_TRY(check_size("value", change.value, kMaxValueBytes));
  if (writes_.rows_of(table.name()) == nullptr) {
    TACTUS_TRY(caller_.check_table(table, options_.timeout));
  }
  return writes_.write(table.name(), key, std::move(change));
}

Result<uint64_t> Workspace::commit() {
  // A transaction that wrote nothing needs no validation. It is ordered at the committed state that
  // it read.
  if (writes_.tables().empty()) return last_read_epoch_;

  const auto& [table, rows] = *writes_.tables().begin();
  const Buffer request =
      wire::encode(reads_.commit_request(writes_, snapshot_ ? snapshot_->epoch() : 0));
  const Reply reply =
      caller_.call(wire::kCommit, {request.view()},
                   {{table, rows.begin()->first}, Delivery::kExactlyOnce, options_.timeout}, {});
  TACTUS_TRY(reply);
  return reply.epoch;
}

}  // namespace tactus
