#include "client/interactive/read_set.h"

#include <algorithm>

namespace tactus {
namespace {

constexpr size_t kMaxRememberedBytes = size_t{4} << 20;

}  // namespace

bool ReadSet::TableReads::covers(const std::string& key) const {
  return keys.contains(key) || std::ranges::any_of(ranges, [&](const auto& range) {
           return range.first <= key && (range.second.empty() || key < range.second);
         });
}

ReadSet::TableReads& ReadSet::reads_of(std::string_view table) {
  const auto found = tables_.find(table);
  return found != tables_.end() ? found->second : tables_[std::string(table)];
}

void ReadSet::note_table(std::string_view table, uint32_t id) {
  if (tracks()) reads_of(table).id = id;
}

void ReadSet::note_get(std::string_view table, std::string_view key,
                       std::optional<std::string_view> value) {
  if (!tracks()) return;
  TableReads& reads = reads_of(table);
  reads.keys.emplace(key);
  const size_t bytes = remembered_bytes_ + key.size() + value.value_or("").size();
  if (bytes <= kMaxRememberedBytes && reads.values.emplace(key, value).second) {
    remembered_bytes_ = bytes;
  }
}

void ReadSet::note_scanned_row(std::string_view table, std::string_view key) {
  if (level_ == Isolation::kRepeatableRead) reads_of(table).keys.emplace(key);
}

void ReadSet::note_range(std::string_view table, std::string_view from, std::string_view to) {
  if (level_ == Isolation::kSerializable || level_ == Isolation::kSnapshot) {
    reads_of(table).ranges.emplace(from, to);
  }
}

const std::optional<std::string>* ReadSet::remembered(std::string_view table,
                                                      std::string_view key) const {
  const auto reads = tables_.find(table);
  if (reads == tables_.end()) return nullptr;
  const auto found = reads->second.values.find(key);
  return found == reads->second.values.end() ? nullptr : &found->second;
}

// Snapshot isolation: the first committer wins, so each written row must be unchanged. A row that
// was only added to and never read is exempt, because additions commute.
void ReadSet::require_written_rows_unchanged(const WriteBuffer::Rows& rows,
                                             wire::TableCommit& commit) const {
  const auto found = tables_.find(commit.table);
  const TableReads* const reads = found == tables_.end() ? nullptr : &found->second;
  if (reads != nullptr) commit.table_id = reads->id;
  for (const auto& [key, row] : rows) {
    if (!row.only_adds() || (reads != nullptr && reads->covers(key))) {
      commit.unchanged_keys.emplace_back(key);
    }
  }
}

wire::CommitRequest ReadSet::commit_request(const WriteBuffer& writes, uint64_t snapshot) const {
  std::map<std::string_view, wire::TableCommit> commits;
  for (const auto& [table, rows] : writes.tables()) {
    wire::TableCommit& commit = commits[table];
    commit.table = table;
    for (const auto& [key, row] : rows) {
      for (const BufferedChange& change : row.changes) {
        commit.writes.push_back({change.kind, key, change.value, change.amount, change.offset});
      }
    }
    if (level_ == Isolation::kSnapshot) require_written_rows_unchanged(rows, commit);
  }
  if (level_ != Isolation::kSnapshot) {
    for (const auto& [table, reads] : tables_) {
      wire::TableCommit& commit = commits[table];
      commit.table = table;
      commit.table_id = reads.id;
      commit.unchanged_keys.assign(reads.keys.begin(), reads.keys.end());
      for (const auto& [from, to] : reads.ranges) commit.unchanged_ranges.push_back({from, to});
    }
  }
  wire::CommitRequest request{.snapshot = snapshot};
  for (auto& [table, commit] : commits) request.tables.push_back(std::move(commit));
  return request;
}

}  // namespace tactus
