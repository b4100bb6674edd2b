// Writes checkpoints in the background: to cut the log, and to make rebuilt copies durable.
#pragma once

#include <memory>
#include <optional>

#include "server/epoch/snapshot_walk.h"
#include "server/node/node_state.h"

namespace tactus {

// Belongs to the maintenance thread.
class Checkpointer {
 public:
  explicit Checkpointer(NodeState& node);

  // Abandons the checkpoint that is being written, if any.
  // It writes one soon if the last is of an epoch below `wanted`.
  void begin_view(std::shared_ptr<const ClusterView> view, Epoch wanted);

  // Begins a checkpoint if one is due, or writes one more chunk. Says whether it did either.
  Result<bool> step();

  // When to call step() again although nothing else has happened.
  Instant due() const { return due_; }

 private:
  struct Checkpoint {
    SnapshotWalk walk;
    Epoch base;
    Epoch written;  // The last epoch with writes, up to the base.
    bool with_rebuilt;
  };

  Result<bool> begin_if_due();
  Result<void> write_more();

  NodeState& node_;
  std::shared_ptr<const ClusterView> view_;
  std::optional<Checkpoint> checkpoint_;
  Epoch last_checkpoint_;
  Epoch wanted_{};
  std::optional<Epoch>
      rebuilt_in_;  // The epoch that was open when the last rebuilt copy had loaded.
  Buffer chunk_;
  Instant due_ = kNever;
};

}  // namespace tactus
