// Syncs each closed epoch's writes, so that the node can vote.
#pragma once

#include "server/node/core.h"
#include "server/node/telemetry.h"

namespace tactus {

class LogWriter final : public BellActor {
 public:
  explicit LogWriter(Core& core) : BellActor(core.world.clock), core_(core) {}

  std::string_view name() const override { return "log"; }
  bool poll() override;
  Instant due() const override { return kNever; }

  Measures measures() const { return telemetry_.measures(); }  // Any thread.

 private:
  Core& core_;
  Telemetry telemetry_;
};

}  // namespace tactus
