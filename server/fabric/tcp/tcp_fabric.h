// The fabric for any network: a stream for each worker and peer, whose owner serves READ and CAS.
#pragma once

#include <memory>

#include "common/settings.h"
#include "server/fabric/fabric.h"

namespace tactus {

// Listens on the node's fabric_address until it is destroyed. Port 0 takes any free one.
Result<std::unique_ptr<Fabric>> make_tcp_fabric(const ClusterSettings& cluster,
                                                const NodeSettings& node, ExposedMemory memory);

}  // namespace tactus
