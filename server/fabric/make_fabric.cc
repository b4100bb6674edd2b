#include "server/fabric/make_fabric.h"

#include "server/fabric/shm/shm_fabric.h"
#include "server/fabric/tcp/tcp_fabric.h"

namespace tactus {

Result<std::unique_ptr<Fabric>> make_fabric(const ClusterSettings& cluster,
                                            const NodeSettings& node, ExposedMemory memory) {
  switch (cluster.fabric) {
    case FabricKind::kShm:
      return make_shm_fabric(memory);
    case FabricKind::kTcp:
      return make_tcp_fabric(cluster, node, memory);
    case FabricKind::kRdma:
      break;
  }
  return Error{ErrorCode::kInvalidArgument, "this build has no such fabric; use shm or tcp"};
}

}  // namespace tactus
