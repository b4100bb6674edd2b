// The protocol that takes the nodes from one view to the next.
#pragma once

#include <cstdint>

#include "common/settings.h"
#include "server/coordinator/node_registry.h"
#include "server/coordinator/record_writer.h"
#include "server/coordinator/resend_timer.h"
#include "server/coordinator/view_decider.h"

namespace tactus::coordination {

enum class ViewPhase {
  kFreezing,        // Nodes stop the old view and report what they hold.
  kInstalling,      // The new view is recorded, and its members roll back or recover to its cut.
  kAwaitingLeases,  // Every member is ready, but leases of the old view may still be valid.
  kRunning,
};

// Sends Freeze, Install and Start, each until it is answered, and records the view on the way. A
// term begins in kFreezing, and a failure in any phase goes back there.
class ViewChange {
 public:
  // `seed` differs for each start of a coordinator. It gives a new cluster its id.
  ViewChange(const ClusterSettings& settings, RecordWriter& writer, NodeRegistry& registry,
             uint64_t seed, Chaos* chaos, Instant now)
      : settings_(settings),
        writer_(writer),
        record_(writer.record()),
        registry_(registry),
        seed_(seed),
        chaos_(chaos),
        phase_began_(now),
        resend_(chaos) {}

  ViewPhase phase() const { return phase_; }

  // When the current phase began. kAwaitingLeases counts as a part of kInstalling.
  Instant phase_began() const { return phase_began_; }

  // The steps, in their order. install() returns false, and stays in kFreezing, if the view cannot
  // be recorded. on_frozen() returns whether the answer is to the current Freeze.
  void freeze(Instant now);
  bool on_frozen(NodeProcess& process, const control::Frozen& frozen);
  bool install(NextView next, AgreedSettings agreed, Instant now);
  void on_ready(NodeProcess& process, const control::Ready& ready);
  bool may_start(Instant now) const {
    return phase_ == ViewPhase::kAwaitingLeases && now >= leases_end_;
  }
  void start(Instant now);

  // Whether `node` has answered the Install of the recorded view.
  bool has_installed(NodeId node) const { return start_.start().cards().contains(raw(node)); }

  // Why the members of the recorded view rebuild copies.
  const RebuildReasons& rebuild_reasons() const { return rebuild_reasons_; }

  // Sends a process that has just said Hello whatever the current phase asks of it.
  void on_hello(NodeProcess& process, Instant now);

  // Repeats unanswered requests. Call it, and may_start(), no later than due().
  void tick(Instant now);
  Instant due() const;

 private:
  void enter(ViewPhase phase, Instant now);
  void send_requests();
  bool send_request(NodeProcess& process);
  void note_members(ClusterRecord& record) const;
  void log_view() const;
  Duration lease_wait() const;

  const ClusterSettings& settings_;
  RecordWriter& writer_;
  const ClusterRecord& record_;
  NodeRegistry& registry_;
  const uint64_t seed_;
  Chaos* const chaos_;

  ViewPhase phase_ = ViewPhase::kFreezing;
  Instant phase_began_;
  ResendTimer resend_;
  control::CoordinatorMessage install_;
  control::CoordinatorMessage start_;  // Collects each member's connection info from its Ready.
  Instant leases_end_{};
  Epoch lowest_checkpoint_{};
  RebuildReasons rebuild_reasons_;
};

}  // namespace tactus::coordination
