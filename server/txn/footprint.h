// The rows that a run used, kept so that the call's next run can lock them before it begins.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "server/txn/transaction.h"

namespace tactus {

struct FootprintRow {
  TableId table{};
  PartitionId partition{};
  std::string key;
  bool written = false;
};

// Sorted in the one order in which all transactions wait for locks.
using Footprint = std::vector<FootprintRow>;

// The rows that the run has written, locked, read or scanned, and any others that `also` accepts.
// The scanned rows are left out if there is no memory to lock them, and all if there is none to
// list them. The footprint of the run before must have been freed.
Footprint footprint_of(Txn& txn, const std::function<bool(const Access&)>& also = nullptr);

// The transaction's access to a row of an earlier run.
Access& access_to(Txn& txn, const FootprintRow& row);

}  // namespace tactus
