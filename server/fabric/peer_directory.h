// The members of a mesh: where to reach each, and the secrets by which they authenticate one
// another.
#pragma once

#include <array>
#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "common/settings.h"
#include "server/fabric/fabric.h"

namespace tactus {

using Secret = std::array<uint64_t, 2>;

// A random number from the kernel's cryptographic generator.
uint64_t unguessable_number();

// The first bytes on every connection.
struct PeerHello {
  Secret secret{};  // The receiver's secret, from its connection info.
  ViewNumber view{};
  uint16_t format = 0;
  NodeId from{};
  NodeId to{};
  uint16_t worker = 0;
};

// How long a peer may take to connect, or a connection may make no progress. This time-out is for a
// broken path between live nodes, so it is well above the coordinator's, which finds dead ones.
inline Duration link_timeout(const ClusterSettings& cluster) { return 5 * cluster.failure_timeout; }

class PeerDirectory {
 public:
  PeerDirectory(FabricKind kind, MeshPlan plan);

  const MeshPlan& plan() const { return plan_; }
  const std::vector<NodeId>& peers() const { return peers_; }  // The members but this node.
  const Secret& secret() const { return secret_; }

  // This node's connection info. `transport_address` says where to reach this mesh, in a form that
  // each fabric defines for itself.
  std::string connection_info(std::string_view transport_address) const;

  // Whether `hello` is from a member of this view that knows this mesh's secret.
  bool admits(const PeerHello& hello) const;

  // Checks and keeps each peer's connection info. Call it before transport_address_of() and
  // hello_to().
  Result<void> add_peers(const std::map<NodeId, std::string>& infos);

  std::string_view transport_address_of(NodeId peer) const {
    return infos_.at(peer).transport_address;
  }
  PeerHello hello_to(NodeId peer, unsigned worker) const;
  Error bad_info(NodeId peer, std::string_view fault) const;

 private:
  struct PeerInfo {
    Secret secret{};
    std::string transport_address;
  };

  Result<PeerInfo> parse(NodeId peer, std::string_view bytes) const;

  FabricKind kind_;
  MeshPlan plan_;
  std::vector<NodeId> peers_;
  Secret secret_;
  std::map<NodeId, PeerInfo> infos_;
};

}  // namespace tactus
