// How a pessimistic protocol stands between a run and the rows.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

struct ScanPage {
  std::string_view rows;  // As from Owner::scan(); they last until the fiber next waits.
  ScanSummary summary;
};

// Does a run's reads of users' latest rows, and may wait or stop the run. Snapshots and system
// tables pass it by. Whatever it leaves unconfirmed is validated at the commit.
class Warden {
 public:
  // As fetch(), for at most kFetchBatch rows.
  virtual void read(std::span<Access* const> accesses) = 0;

  // As Owner::scan() at the partition's primary. The range counts as confirmed.
  virtual ScanPage scan(const Query& query, const Range& range) = 0;

 protected:
  ~Warden() = default;
};

class WardenScope {
 public:
  WardenScope(Txn& txn, Warden& warden) : txn_(txn) { txn.warden = &warden; }
  WardenScope(const WardenScope&) = delete;
  ~WardenScope() { txn_.warden = nullptr; }

 private:
  Txn& txn_;
};

}  // namespace tactus
