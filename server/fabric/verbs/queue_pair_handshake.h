// Tells peers, by datagram, that this worker's queue pairs are ready.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>

#include "server/fabric/peer_directory.h"
#include "server/fabric/verbs/device.h"
#include "server/fabric/verbs/path_resolver.h"

namespace tactus {

// Nodes receive each other's connection info at different moments. A request sent to a queue pair
// that is not yet connected is dropped, and costs a retry time-out or the link. So each worker
// announces that it is ready through a datagram queue pair, which can receive without being
// connected. A datagram may be lost, so the worker repeats it until it has heard from the peer.
class QueuePairHandshake {
 public:
  // The most entries that the handshake adds to the completion queue: half for sends, half for
  // receives.
  static uint32_t queue_entries(const Device& device, const PeerDirectory& directory);

  static Result<std::unique_ptr<QueuePairHandshake>> create(const Device& device,
                                                            const PeerDirectory& directory,
                                                            unsigned worker, ibv_cq* completions);

  uint32_t number() const { return pair_->qp_num; }

  // Sends the first datagram to the peer's queue pair `pair_number`. `path` has been resolved.
  Result<void> add_peer(NodeId peer, std::shared_ptr<const Path> path, uint32_t pair_number);
  Result<void> send_ready(NodeId peer, bool wants_answer);

  // Returns the peer that the completion shows to be ready, if any.
  Result<std::optional<NodeId>> complete(const ibv_wc& completion);

 private:
  struct Destination {
    std::shared_ptr<const Path> path;
    uint32_t number = 0;
  };

  QueuePairHandshake(const Device& device, const PeerDirectory& directory, unsigned worker,
                     RegisteredMemory memory);

  Result<void> post_receive(uint32_t slot);

  const Device& device_;
  const PeerDirectory& directory_;
  const unsigned worker_;
  const uint32_t depth_;
  RegisteredMemory memory_;
  std::map<NodeId, Destination> destinations_;
  Handle<ibv_qp> pair_;  // Destroyed before what its requests use.
  uint32_t sent_ = 0;
  uint32_t retired_ = 0;
};

}  // namespace tactus
