// The whole database as of one committed epoch.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "tactus/call_options.h"
#include "tactus/cluster_status.h"
#include "tactus/transaction.h"

namespace tactus {

class SnapshotLease;

struct TableInfo {
  std::string name;
  TableOptions options;
};

struct CopyCheck {
  uint64_t rows = 0;                     // In the primaries.
  uint64_t copies = 0;                   // Backup copies that were compared with their primaries.
  std::vector<std::string> differences;  // A sentence for each copy that differs.
};

// Any thread may read from it; reads never conflict and never hold up a writer. They fail with
// ErrorCode::kTooOld after the cluster's snapshot_max_age or a change of membership. Destroying it
// lets the nodes drop the old rows that they keep for it.
class Snapshot {
 public:
  Snapshot(Snapshot&& other) noexcept;
  Snapshot& operator=(Snapshot&& other) noexcept;
  ~Snapshot();

  uint64_t epoch() const;

  // Runs a procedure that only reads.
  Reply call(std::string_view procedure, CallArgs args = {}, const CallOptions& options = {}) const;

  Result<std::vector<TableInfo>> tables() const;

  // Visits each row of a table once, in no order, a page at a time. For either kind of index.
  Result<void> walk(const Table& table, const RowVisitor& visit) const;

  // Compares each backup copy with its primary, by digests that the nodes compute: for every
  // table, or for one.
  Result<CopyCheck> check_copies() const;
  Result<CopyCheck> check_copies(const Table& table) const;

 private:
  friend class Client;

  Snapshot(std::unique_ptr<SnapshotLease> lease, ClusterStatus status);

  Result<TableInfo> describe(const Table& table) const;
  Result<void> compare_copies(const TableInfo& table, CopyCheck& check) const;

  std::unique_ptr<SnapshotLease> lease_;
  ClusterStatus status_;  // Where the copies are.
};

}  // namespace tactus
