// Who belongs to a mesh: its members' cards, and the greeting by which they know one another.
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

// From the kernel's generator.
uint64_t unguessable_number();

// The first bytes on every connection.
struct Hello {
  Secret secret{};  // The receiver's.
  ViewNumber view{};
  uint16_t format = 0;
  NodeId from{};
  NodeId to{};
  uint16_t worker = 0;
};

// How long a peer may take to connect, or a connection may make no progress. It is well past the
// coordinator's time-out, which finds dead nodes: this finds a broken path between live ones.
inline Duration link_patience(const ClusterSettings& cluster) {
  return 5 * cluster.failure_timeout;
}

class Roster {
 public:
  Roster(FabricKind kind, MeshPlan plan);

  const MeshPlan& plan() const { return plan_; }
  const std::vector<NodeId>& peers() const { return peers_; }  // The members but this node.
  const Secret& secret() const { return secret_; }

  // `detail` is the fabric's own part: where to find this mesh.
  std::string card(std::string_view detail) const;

  // Whether the greeting is from a peer that holds this mesh's card.
  bool admits(const Hello& hello) const;

  // Checks and keeps the peers' cards, which the rest needs.
  Result<void> learn(const std::map<NodeId, std::string>& cards);

  std::string_view detail_of(NodeId peer) const { return cards_.at(peer).detail; }
  Hello hello_to(NodeId peer, unsigned worker) const;
  Error bad_card(NodeId peer, std::string_view fault) const;

 private:
  struct Card {
    Secret secret{};
    std::string detail;
  };

  Result<Card> parse(NodeId peer, std::string_view bytes) const;

  FabricKind kind_;
  MeshPlan plan_;
  std::vector<NodeId> peers_;
  Secret secret_;
  std::map<NodeId, Card> cards_;
};

}  // namespace tactus
