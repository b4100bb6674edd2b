// The node's slow work, kept off the threads that must answer at once: installing views, freeing
// dropped copies, measuring the others, giving memory back and writing checkpoints.
#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include "server/node/checkpointer.h"
#include "server/node/partition_sizer.h"
#include "server/node/recovery.h"
#include "server/node/worker.h"

namespace tactus {

class Maintenance final : public DoorbellActor {
 public:
  // What control.View says.
  struct Installation {
    std::shared_ptr<const ClusterView> view;
    std::string cluster_id;
    std::string record;
    EmptiedPartitions emptied;
    Epoch checkpoint_wanted{};
  };

  Maintenance(NodeState& node, std::span<const std::unique_ptr<Worker>> workers);

  std::string_view name() const override { return "maintenance"; }
  bool poll() override;
  Instant due() const override {
    return failed_ ? kNever : std::min(checkpointer_.due(), trim_due_);
  }

  // Any thread may call the following.

  // Starts installing a view: it rolls back or recovers to the view's cut, discards the copies that
  // the view no longer lists, records the view, and wakes the agent. The workers must stay parked
  // until installed_view() has reached it.
  void install(Installation installation);
  ViewNumber installed_view() const { return installed_.load(); }

  // Whether the data folder has been checked, which is this actor's first work. It then wakes the
  // agent.
  bool folder_is_sound() const { return folder_is_sound_.load(); }

  // The copies' latest sizes, which are kept up to date for as long as they are wanted.
  PartitionBytes sizes(bool wanted);

 private:
  Result<bool> step();
  Result<void> run(const Installation& installation);
  void discard_lost_copies(const EmptiedPartitions& emptied, Epoch last_view_began);
  void forget_addresses();
  void trim_if_due();
  bool measure_if_due();

  NodeState& node_;
  std::span<const std::unique_ptr<Worker>> workers_;
  Allocator allocator_;
  std::mutex mutex_;  // Guards the next two.
  std::optional<Installation> pending_;
  PartitionBytes sizes_;
  std::atomic<bool> sizes_wanted_ = false;
  std::atomic<ViewNumber> installed_;
  std::atomic<bool> folder_is_sound_ = false;
  StoredCatalogue stored_catalogue_;  // From the check of the folder until recovery.
  std::shared_ptr<const ClusterView> view_;
  bool freeing_ = false;
  Instant trim_due_ = kNever;  // Until the first view.

  std::optional<PartitionSizer> sizer_;
  std::optional<uint64_t> measured_at_bytes_;  // Memory in use when sizes were last measured.
  Checkpointer checkpointer_;
  bool failed_ = false;
};

}  // namespace tactus
