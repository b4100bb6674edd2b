#include "server/fabric/make_fabric.h"

#include "server/fabric/shm/shm_fabric.h"
#include "server/fabric/tcp/tcp_fabric.h"
#include "server/fabric/verbs/verbs_fabric.h"

namespace tactus {

Result<std::unique_ptr<Fabric>> make_fabric(const ClusterSettings& cluster,
                                            const NodeSettings& node, ExposedMemory memory) {
  switch (cluster.fabric) {
    case FabricKind::kShm:
      return make_shm_fabric(memory);
    case FabricKind::kTcp:
      return make_tcp_fabric(cluster, node, memory);
    case FabricKind::kRdma:
      return make_verbs_fabric(cluster, node, memory);
  }
  return Error{ErrorCode::kInvalidArgument, "there is no such fabric; use shm, tcp or rdma"};
}

}  // namespace tactus
