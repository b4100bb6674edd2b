// Turns the nodes' reports, which the coordinator passes on, into statistics by procedure.
#pragma once

#include <functional>
#include <vector>

#include "tactus/client.h"
#include "tactus/v1/admin.pb.h"

namespace tactus {

// Fetches the status until each running node's report is newer than this call, or for a second.
Result<std::vector<ProcedureStats>> gather_procedure_stats(
    const std::function<Result<v1::ClusterStatus>()>& fetch);

}  // namespace tactus
