// The control plane in memory, driven by a seed and a simulated clock.
#pragma once

#include <memory>

#include "common/clock.h"
#include "common/ids.h"
#include "server/coordinator/service/node_channel.h"
#include "server/node/link/coordinator_link.h"

namespace tactus {

struct ControlFaults {
  Duration min_delay = std::chrono::microseconds(20);
  Duration max_delay = std::chrono::microseconds(200);
  // Probabilities, for each message.
  double loss = 0;
  double repeat = 0;
  double reorder = 0;  // It is held for up to `reorder_delay` more, and others overtake it.
  Duration reorder_delay = std::chrono::milliseconds(20);
  // Added to messages from odd nodes and to even ones. No probe can tell it from a clock's offset.
  Duration asymmetry{};
};

// Needs no polling: a message is there once `clock` reaches its time of arrival. The links' and
// channels' wait() returns at once. Coordinators count from 0. The network outlives its ends.
class SimControlNetwork {
 public:
  SimControlNetwork(const Clock& clock, uint64_t seed, unsigned coordinators = 1);
  ~SimControlNetwork();

  // One for each life of a process. Destroying one is a SIGKILL: its peers see the connection
  // break, unless the path is cut. A link tries the coordinators in turn, as the real one does.
  std::unique_ptr<CoordinatorLink> make_link(NodeId node);
  std::unique_ptr<NodeChannel> make_channel(unsigned coordinator);

  void set_faults(const ControlFaults& faults);

  // While a path is cut, what is sent on it vanishes and no connection is made on it. An end learns
  // that the other has closed only after the cut is mended.
  void set_cut(NodeId node, unsigned coordinator, bool cut);
  void set_cut(NodeId node, bool cut);  // To every coordinator.
  void mend_all();

  // Both ends see the node's connection break, and its link reconnects.
  void break_connection(NodeId node);

  // The next moment after now at which some end's receive() gains something to do, or kNever. An
  // end that is not being polled, such as a paused process, therefore never holds time back.
  Instant next_event() const;

  uint64_t messages_sent() const;  // In both directions.

 private:
  struct World;
  class Link;
  class Channel;
  std::unique_ptr<World> world_;
};

}  // namespace tactus
