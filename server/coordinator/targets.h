// Decides where each partition belongs while all nodes are up.
#pragma once

#include <map>
#include <string>

#include "server/coordinator/cluster_record.h"

namespace tactus::coordination {

// The zones of the nodes that have one. Any other node counts as a zone of its own.
using Zones = std::map<NodeId, std::string>;

// How many of `holders`, other than `node` itself, are in its zone.
size_t zone_mates(const Zones& zones, const Nodes& holders, NodeId node);

// The targets of a new cluster, before zones count. Consecutive partitions have different
// primaries, and one node's partitions have their backups on all the others in turn.
TargetMap round_robin_targets(const Nodes& roster, size_t partitions, unsigned replicas);

// Changes `targets` as little as it can so that, in this order of importance:
//   - each partition has `replicas` targets, all in `roster`, or as many as there are nodes;
//   - a partition's targets are spread over as many zones as possible;
//   - the nodes have about the same number of copies, and of primaries.
// So a new node takes its share from the others, and nothing else moves. The result yields itself.
TargetMap rebalance_targets(const TargetMap& targets, const Nodes& roster, const Zones& zones,
                            unsigned replicas);

}  // namespace tactus::coordination
