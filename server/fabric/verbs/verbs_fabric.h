// The fabric for InfiniBand and RoCE cards, on libibverbs. docs/rdma.md describes it.
#pragma once

#include <memory>

#include "common/settings.h"
#include "server/fabric/fabric.h"

namespace tactus {

Result<std::unique_ptr<Fabric>> make_verbs_fabric(const ClusterSettings& cluster,
                                                  const NodeSettings& node, ExposedMemory memory);

}  // namespace tactus
