// A node's metrics.
#pragma once

#include "server/monitor/exposition.h"
#include "server/node/node.h"

namespace tactus {

// Any thread.
void collect_node_metrics(const Node& node, const ClusterSettings& cluster,
                          const NodeEnvironment& world, Exposition& out);

}  // namespace tactus
