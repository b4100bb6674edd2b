// The node's slow work, kept off the threads that must answer at once: installing views, freeing
// dropped copies, measuring the others and writing checkpoints.
#pragma once

#include <memory>
#include <mutex>
#include <optional>
#include <string>

#include "server/epoch/snapshot_walk.h"
#include "server/node/survey.h"
#include "server/node/worker.h"

namespace tactus {

class Keeper final : public BellActor {
 public:
  Keeper(Core& core, std::span<const std::unique_ptr<Worker>> workers);

  std::string_view name() const override { return "keeper"; }
  bool poll() override;
  Instant due() const override { return due_; }

  // Any thread, with the workers parked until installed_view() has reached it. Rolls back or
  // recovers to the view's cut, discards the copies that it no longer lists, records it, and wakes
  // the agent.
  void install(std::shared_ptr<const Layout> layout, std::string cluster_id);
  ViewNumber installed_view() const { return installed_.load(); }

  // Any thread. Its first work is to check the data folder; it then wakes the agent.
  bool folder_is_sound() const { return folder_is_sound_.load(); }

  // Any thread. The copies' latest sizes, which are kept up to date for as long as they are wanted.
  PartitionBytes sizes(bool wanted);

 private:
  struct Installation {
    std::shared_ptr<const Layout> layout;
    std::string cluster_id;
  };

  struct Checkpoint {
    SnapshotWalk walk;
    Epoch base;
    Epoch written;  // The last epoch with writes through the base.
    bool with_rebuilt;
  };

  Result<bool> step();
  Result<void> run(const Installation& installation);
  void discard_lost_copies();
  bool survey_if_due();
  Result<bool> begin_checkpoint_if_due();
  Result<void> continue_checkpoint();

  Core& core_;
  std::span<const std::unique_ptr<Worker>> workers_;
  Allocator allocator_;
  std::mutex mutex_;  // Guards the next two.
  std::optional<Installation> pending_;
  PartitionBytes sizes_;
  std::atomic<bool> sizes_wanted_ = false;
  std::atomic<ViewNumber> installed_;
  std::atomic<bool> folder_is_sound_ = false;
  std::shared_ptr<const Layout> layout_;
  bool freeing_ = false;
  std::optional<Epoch> rebuilt_in_;  // The epoch that was open when the last copy had loaded.
  std::optional<Survey> survey_;
  std::optional<uint64_t> surveyed_at_bytes_;  // In use when this view's last survey began.
  std::optional<Checkpoint> checkpoint_;
  Epoch last_checkpoint_;
  Buffer chunk_;
  Instant due_ = kNever;
  bool failed_ = false;
};

}  // namespace tactus
