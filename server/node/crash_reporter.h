// The agent's part in disabling procedures.
#pragma once

#include "server/node/node_state.h"

namespace tactus {

namespace control {
class CoordinatorMessage;
class Hello;
class NodeMessage;
class Pong;
}  // namespace control

// Tells the coordinator of the procedures that crash here, and takes its list of disabled ones. For
// the agent's thread.
class CrashReporter {
 public:
  explicit CrashReporter(NodeState& node) : node_(node) {}

  void describe(control::Hello& hello) const;
  void describe(control::Pong& pong) const;

  // Sees each message of the current term, before the agent acts on it.
  void on_message(const control::CoordinatorMessage& message);

  // Whether a report is due: at once after a crash, and then after each Ping until it is answered.
  bool has_report();
  void describe_crashes(control::NodeMessage& message) const;

  // Whether the coordinator has told the node to leave because of a crash.
  bool is_retiring() const { return retiring_; }

  // What the node exits with when it is dismissed.
  Result<void> exit_status() const;

 private:
  NodeState& node_;
  uint64_t term_ = 0;
  uint64_t revision_ = 0;
  uint64_t crashes_seen_ = 0;
  bool due_ = false;
  bool retiring_ = false;
};

}  // namespace tactus
