// A view from its start to its end: its epochs, and the planned changes that end it.
#pragma once

#include <string_view>

#include "server/coordinator/epoch_commit.h"
#include "server/coordinator/placement_planner.h"
#include "server/coordinator/record_writer.h"

namespace tactus::coordination {

// A planned change drains the view first: running transactions finish and no others start, so that
// the change aborts no epoch.
class RunningView {
 public:
  // Runs the view that `writer` has on record.
  RunningView(RecordWriter& writer, NodeRegistry& registry, PlacementPlanner& planner, Chaos* chaos)
      : writer_(writer),
        record_(writer.record()),
        registry_(registry),
        planner_(planner),
        chaos_(chaos),
        epochs_(record_, registry, chaos) {}

  EpochCommit& epochs() { return epochs_; }
  const EpochCommit& epochs() const { return epochs_; }

  // If nodes want to leave, drains the view so that they can, and returns true. If they hold the
  // last copy of a partition it dismisses them at once instead.
  bool release_leaving_nodes(Instant now);

  // Drains the view if its rebuilds are finished, or if partitions should move.
  void rebalance(Instant now);

  // Drains the view, which began at `started`, if a member asks for a new one and it is old enough.
  void renew_on_request(Instant started, Instant now);

  bool is_draining() const { return drain_end_ != kNever; }

  // Whether the drain has finished or run out of time, or the epochs are used up. The view must
  // then be frozen.
  bool is_over(Instant now) const { return epochs_.drained() || now >= drain_end_; }

  // Call it after each round of messages. In a large cluster nothing else keeps the epochs below
  // the ceiling, and a round commits far fewer than the headroom.
  void tick(Instant now) {
    raise_ceiling(now);
    epochs_.tick(now);
  }
  Instant due() const { return std::min(epochs_.due(), drain_end_); }

 private:
  // Records a higher ceiling once the epochs have used half of their headroom.
  void raise_ceiling(Instant now);
  void drain(std::string_view why, Instant now);

  RecordWriter& writer_;
  const ClusterRecord& record_;
  NodeRegistry& registry_;
  PlacementPlanner& planner_;
  Chaos* const chaos_;
  EpochCommit epochs_;
  Instant drain_end_ = kNever;
};

}  // namespace tactus::coordination
