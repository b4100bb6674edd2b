// Tells peers, by datagram, that this worker's queue pairs are ready.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>

#include "server/fabric/roster.h"
#include "server/fabric/verbs/device.h"
#include "server/fabric/verbs/path_finder.h"

namespace tactus {

// Nodes get their cards at different moments. A request sent to a queue pair that is not yet
// connected is dropped, and costs a retry time-out or the link; a datagram queue pair needs no
// card to receive. A greeting may be lost, so its owner repeats it until it has heard the peer.
class Greeter {
 public:
  // Half for sending, half for receiving. It adds at most so many entries to the completion queue.
  static uint32_t queue_entries(const Device& device, const Roster& roster);

  static Result<std::unique_ptr<Greeter>> create(const Device& device, const Roster& roster,
                                                 unsigned worker, ibv_cq* completions);

  uint32_t number() const { return pair_->qp_num; }

  // The path has been found.
  Result<void> introduce(NodeId peer, std::shared_ptr<const Path> path, uint32_t greeter_number);
  Result<void> greet(NodeId peer, bool wants_answer);

  // Returns the peer that the completion shows to be ready, if any.
  Result<std::optional<NodeId>> complete(const ibv_wc& completion);

 private:
  struct Destination {
    std::shared_ptr<const Path> path;
    uint32_t number = 0;
  };

  Greeter(const Device& device, const Roster& roster, unsigned worker, RegisteredMemory memory);

  Result<void> post_receive(uint32_t slot);

  const Device& device_;
  const Roster& roster_;
  const unsigned worker_;
  const uint32_t depth_;
  RegisteredMemory memory_;
  std::map<NodeId, Destination> destinations_;
  Handle<ibv_qp> pair_;  // Destroyed before what its requests use.
  uint32_t sent_ = 0;
  uint32_t retired_ = 0;
};

}  // namespace tactus
