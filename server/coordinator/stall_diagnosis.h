// Tells from the members' heartbeats whether commits have stalled, and which node holds them up.
#pragma once

#include <string>

#include "common/settings.h"
#include "server/coordinator/node_registry.h"

namespace tactus::coordination {

// Names the members that are silent, in a long sync or have a worker standing still, each with its
// cause. Empty if there are none.
std::string name_hold_ups(const ClusterSettings& settings, const ClusterRecord& record,
                          const NodeRegistry& registry, Instant now);

// For a view that all its members are running: why commits have stalled for half of
// `failure_timeout`, or nothing if they have not. `laggards` owe the coordinator a vote.
std::string explain_stall(const ClusterSettings& settings, const ClusterRecord& record,
                          const NodeRegistry& registry, const Nodes& laggards, Instant now);

}  // namespace tactus::coordination
