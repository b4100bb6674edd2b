// Tells an operator why nodes have to rebuild copies.
#pragma once

#include <map>
#include <string>

#include "server/coordinator/cut.h"
#include "server/coordinator/placement.h"

namespace tactus::coordination {

// For each node that rebuilds any copy, a clause such as "its data folder is empty".
using RebuildReasons = std::map<NodeId, std::string>;

// `record` is that of the view which has ended, and `plan` was made from `decision`.
RebuildReasons explain_rebuilds(const ClusterRecord& record, const FreezeReports& reports,
                                const CutDecision& decision, const Plan& plan);

}  // namespace tactus::coordination
