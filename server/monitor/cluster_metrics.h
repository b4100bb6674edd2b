// A coordinator's metrics.
#pragma once

#include "server/monitor/exposition.h"
#include "tactus/v1/admin.pb.h"

namespace tactus {

// Only the leader knows the cluster; another coordinator reports that it does not lead.
void collect_cluster_metrics(const v1::ClusterStatus& status, Exposition& out);

}  // namespace tactus
