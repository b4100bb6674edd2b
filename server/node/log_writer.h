// Syncs each closed epoch's writes, so that the node can vote.
#pragma once

#include <atomic>
#include <optional>

#include "server/node/calls/telemetry.h"
#include "server/node/doorbell_actor.h"
#include "server/node/node_state.h"
#include "server/node/sync_timer.h"

namespace tactus {

// A sync takes two polls, one that begins it and one that blocks. Between the two a simulation can
// let time pass, as a slow disk would; it knows that state by a due() of zero.
class LogWriter final : public DoorbellActor {
 public:
  explicit LogWriter(NodeState& node) : DoorbellActor(node.world.clock), node_(node) {}

  std::string_view name() const override { return "log"; }
  bool poll() override;
  Instant due() const override;

  // Any thread may call the following.

  Measures measures() const { return telemetry_.measures(); }
  const SyncTimer& timer() const { return timer_; }

  // While probes are wanted, the disk is timed now and then even if there is nothing to log.
  void want_probes(bool wanted);

 private:
  bool begin_sync();
  void finish_sync();

  NodeState& node_;
  Telemetry telemetry_;
  SyncTimer timer_;
  std::atomic<bool> probes_wanted_ = false;
  std::optional<Instant> began_;  // Of the sync that is under way.
  std::optional<LogTask> task_;   // What it writes; nothing for a probe.
  Instant next_probe_{Duration(1)};
};

}  // namespace tactus
