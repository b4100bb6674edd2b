#include "tactus/snapshot.h"

#include <algorithm>
#include <set>

#include "client/table_list.h"

namespace tactus {
namespace {

struct Copies {
  uint32_t partition = 0;
  uint32_t primary = 0;
  std::vector<uint32_t> backups;
};

struct Digest {
  uint64_t rows = 0;
  uint64_t sum = 0;

  friend bool operator==(const Digest&, const Digest&) = default;
};

// The complete copies of each part of a table.
Result<std::vector<Copies>> copies_of(const TableInfo& table, const ClusterStatus& status) {
  const auto lacks_primary = [](const PartitionStatus& part) { return part.primary == 0; };
  if (!status.leader || status.partitions.empty() ||
      std::ranges::any_of(status.partitions, lacks_primary)) {
    return Error{ErrorCode::kTooOld,
                 "the membership changed as the snapshot was taken; take another"};
  }
  std::vector<Copies> copies;
  std::set<uint32_t> holders;
  for (const PartitionStatus& part : status.partitions) {
    copies.push_back({static_cast<uint32_t>(copies.size()), part.primary, part.backups});
    holders.insert(part.primary);
    holders.insert(part.backups.begin(), part.backups.end());
  }
  if (table.options.partitioning != Partitioning::kEverywhere) return copies;
  const uint32_t first = copies.front().primary;
  holders.erase(first);
  return std::vector<Copies>{{0, first, {holders.begin(), holders.end()}}};
}

// Passes each page of one node's copy to `take`, until it returns false.
template <typename Page>
Result<void> page_through(const SnapshotLease& lease, std::string_view procedure,
                          std::string_view table, uint32_t partition, uint32_t node, auto&& take) {
  std::string resume;
  do {
    const Reply reply = lease.caller().call(
        procedure, {wire::encode(wire::WalkRequest{table, partition, resume}).view()},
        {.delivery = Delivery::kReadOnly}, {lease.epoch(), node});
    TACTUS_TRY_ASSIGN(const Page page, decode_result<Page>(procedure, reply));
    resume = take(page) ? page.resume : "";
  } while (!resume.empty());
  return {};
}

Result<Digest> digest_of(const SnapshotLease& lease, std::string_view table, uint32_t partition,
                         uint32_t node) {
  Digest digest;
  const auto add = [&](const wire::DigestPage& page) {
    digest.rows += page.row_count;
    digest.sum += page.digest;
    return true;
  };
  TACTUS_TRY(page_through<wire::DigestPage>(lease, wire::kDigest, table, partition, node, add));
  return digest;
}

}  // namespace

Snapshot::Snapshot(std::unique_ptr<SnapshotLease> lease, ClusterStatus status)
    : lease_(std::move(lease)), status_(std::move(status)) {}
Snapshot::Snapshot(Snapshot&& other) noexcept = default;
Snapshot& Snapshot::operator=(Snapshot&& other) noexcept = default;
Snapshot::~Snapshot() = default;

uint64_t Snapshot::epoch() const { return lease_->epoch(); }

Reply Snapshot::call(std::string_view procedure, CallArgs args, const CallOptions& options) const {
  return lease_->caller().call(procedure, args,
                               {options.home, Delivery::kReadOnly, options.timeout}, {epoch()});
}

Result<std::vector<TableInfo>> Snapshot::tables() const {
  return tables_in(call(wire::kListTables));
}

Result<TableInfo> Snapshot::describe(const Table& table) const {
  TACTUS_TRY_ASSIGN(const std::vector<TableInfo> all, tables());
  const auto found = std::ranges::find(all, table.name(), &TableInfo::name);
  if (found == all.end()) return no_such_table(table.name());
  return *found;
}

Result<void> Snapshot::walk(const Table& table, const RowVisitor& visit) const {
  TACTUS_TRY_ASSIGN(const TableInfo info, describe(table));
  TACTUS_TRY_ASSIGN(const std::vector<Copies> parts, copies_of(info, status_));
  bool wanted = true;
  const auto pass = [&](const wire::WalkPage& page) {
    for (const wire::Row& row : page.rows) wanted = wanted && visit(row.key, row.value);
    return wanted;
  };
  for (const Copies& part : parts) {
    if (!wanted) break;
    TACTUS_TRY(page_through<wire::WalkPage>(*lease_, wire::kWalk, info.name, part.partition,
                                            part.primary, pass));
  }
  return {};
}

Result<void> Snapshot::compare_copies(const TableInfo& table, CopyCheck& check) const {
  TACTUS_TRY_ASSIGN(const std::vector<Copies> parts, copies_of(table, status_));
  for (const Copies& part : parts) {
    TACTUS_TRY_ASSIGN(const Digest primary,
                      digest_of(*lease_, table.name, part.partition, part.primary));
    check.rows += primary.rows;
    for (const uint32_t node : part.backups) {
      TACTUS_TRY_ASSIGN(const Digest backup, digest_of(*lease_, table.name, part.partition, node));
      ++check.copies;
      if (backup == primary) continue;
      check.differences.push_back(fmt::format(
          "partition {} of table {} differs at epoch {} between node {} ({} rows) and node {} ({})",
          part.partition, quote(table.name), epoch(), part.primary, primary.rows, node,
          backup.rows));
    }
  }
  return {};
}

Result<CopyCheck> Snapshot::check_copies() const {
  TACTUS_TRY_ASSIGN(const std::vector<TableInfo> all, tables());
  CopyCheck check;
  for (const TableInfo& table : all) TACTUS_TRY(compare_copies(table, check));
  return check;
}

Result<CopyCheck> Snapshot::check_copies(const Table& table) const {
  TACTUS_TRY_ASSIGN(const TableInfo info, describe(table));
  CopyCheck check;
  TACTUS_TRY(compare_copies(info, check));
  return check;
}

}  // namespace tactus
