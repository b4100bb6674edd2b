// Syncs each closed epoch's writes, so that the node can vote.
#pragma once

#include "server/node/calls/telemetry.h"
#include "server/node/doorbell_actor.h"
#include "server/node/node_state.h"

namespace tactus {

class LogWriter final : public DoorbellActor {
 public:
  explicit LogWriter(NodeState& node) : DoorbellActor(node.world.clock), node_(node) {}

  std::string_view name() const override { return "log"; }
  bool poll() override;
  Instant due() const override { return kNever; }

  Measures measures() const { return telemetry_.measures(); }  // Any thread.

 private:
  NodeState& node_;
  Telemetry telemetry_;
};

}  // namespace tactus
