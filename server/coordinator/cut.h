// Decides which epochs survive a change of view, and whose copies still count.
#pragma once

#include <map>
#include <vector>

#include "server/coordinator/record.h"

namespace tactus::coordination {

// What a frozen node said of itself; control.proto explains the fields.
struct Report {
  uint64_t disk_id = 0;
  Epoch prepared{};
  Epoch committed{};
  ViewNumber started_view{};
  ViewNumber stored_view{};
  bool rebuilt = false;  // It finished all its rebuilds in the recorded view.
};

using Reports = std::map<NodeId, Report>;

struct Verdict {
  // Indexes of the layout's partitions that no reporter holds in full. The rest is valid if none.
  std::vector<size_t> missing;
  Epoch cut{};
  // The copies that hold everything up to the cut; none is rebuilding.
  Layout layout;
  // Some reporter ran all through the last started view, so the cut rests on more than disks.
  bool witnessed = false;
};

// The cut covers every epoch that was acknowledged, and is never below an earlier one. Only
// `eligible` reporters may be in the next view, but all count as evidence. `seen_committed` is any
// epoch of the recorded view that is known to have committed, with or without writes, or zero.
Verdict decide_cut(const Record& record, const Reports& reports, const Nodes& eligible,
                   Epoch seen_committed);

// The record's cuts, followed by one at `last` that ends at its ceiling.
std::vector<Cut> cuts_after(const Record& record, Epoch last);

}  // namespace tactus::coordination
