// The one place that lists the protocols.
#pragma once

#include <memory>
#include <string_view>

#include "server/protocol/protocol.h"

namespace tactus {

// Makes the protocol that the settings name.
std::unique_ptr<NodeProtocol> make_protocol(const ProtocolEnvironment& environment);

// The kind of region that this node's transactions run in, for the status. Empty if they have none.
std::string_view region_kind(const ClusterSettings& settings, const FabricTraits& traits,
                             Chaos* chaos);

// Each protocol defines one of these.
std::unique_ptr<NodeProtocol> make_pt_occ(const ProtocolEnvironment& environment);
std::unique_ptr<NodeProtocol> make_lt_occ(const ProtocolEnvironment& environment);
std::unique_ptr<NodeProtocol> make_drtm(const ProtocolEnvironment& environment);
std::unique_ptr<NodeProtocol> make_two_pl(const ProtocolEnvironment& environment);
std::unique_ptr<NodeProtocol> make_timestamp_order(const ProtocolEnvironment& environment);

}  // namespace tactus
