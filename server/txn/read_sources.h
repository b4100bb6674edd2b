// The ways in which a protocol can change where a run's reads come from.
#pragma once

#include <span>

#include "server/txn/access.h"

namespace tactus {

// The most rows that one call of a RowSource gets. It also bounds the size of a peer's reply.
inline constexpr size_t kFetchBatch = 48;

// Fetches the latest versions of rows of users' tables. It may wait, or stop the run. Reads of
// snapshots and of system tables never come here.
class RowSource {
 public:
  // Sets `seen` and `value` of each access. Those that it leaves unconfirmed are validated later.
  virtual void read(std::span<Access* const> accesses) = 0;

 protected:
  ~RowSource() = default;
};

// Secures each read as it is made, where an optimistic run would validate it at the commit.
class ReadPolicy : public RowSource {
 public:
  // Scans one page at the partition's primary, and secures the part of the range that it covers.
  // The page lasts until the fiber next waits or scans.
  virtual ScanPage scan(const RowQuery& query, const Range& range) = 0;

 protected:
  ~ReadPolicy() = default;
};

// The default reads every row from its primary, with no virtual call.
struct ReadSources {
  ReadPolicy* policy = nullptr;      // If set, it does all the reads, local ones too.
  bool backups = false;              // A backup on this node may stand in for a remote primary.
  RowSource* remote_rows = nullptr;  // If set, it fetches the rows that this node does not hold.
};

}  // namespace tactus
