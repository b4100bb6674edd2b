// Syncs each closed epoch's writes, so that the node can vote.
#pragma once

#include "server/node/core.h"

namespace tactus {

class LogWriter final : public BellActor {
 public:
  explicit LogWriter(Core& core) : BellActor(core.world.clock), core_(core) {}

  std::string_view name() const override { return "log"; }
  bool poll() override;
  Instant due() const override { return kNever; }

 private:
  Core& core_;
};

}  // namespace tactus
