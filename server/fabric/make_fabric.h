// Chooses a fabric from the settings.
#pragma once

#include <memory>

#include "common/settings.h"
#include "server/fabric/fabric.h"

namespace tactus {

// Fails, naming the cause and the mend, if this host cannot provide the fabric: it never falls back
// to another. The memory outlives the fabric.
Result<std::unique_ptr<Fabric>> make_fabric(const ClusterSettings& cluster,
                                            const NodeSettings& node, ExposedMemory memory);

}  // namespace tactus
