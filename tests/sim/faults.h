// Breaks the cluster while its clients run, and repairs it again.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "tests/sim/poison.h"
#include "tests/sim/sessions.h"

namespace tactus::sim {

// Any number of processes and links may be down at once. Stored data is destroyed only while
// another complete copy of it exists.
class Faults {
 public:
  Faults(TestBed& bed, Sessions& sessions)
      : world_(bed.world),
        shape_(bed.shape),
        chaos_(bed.chaos),
        cluster_(bed.cluster),
        sessions_(sessions),
        random_(world_.random()),
        poison_(bed) {}

  // Spreads the shape's faults and transactions over a run, and returns with every fault repaired.
  void run();

  // Kills every process at once.
  void crash_all();
  void restart_all();

  // Destroys a member's disk for good and removes the member, accepting the loss. Returns the
  // partitions that were given up, which must be exactly those of which it had the only copy.
  std::vector<size_t> abandon_node();

 private:
  void inject_at_random_moment();
  // Returns false, with no fault injected, if none of the states that it watches is reached.
  bool inject_at_change_of_state();
  void repair_one();
  void let_time_pass();
  void repair_later(std::function<void()> repair) { repairs_.push_back(std::move(repair)); }

  void call_poison();
  void crash_node();
  void crash_everything();
  void fail_disk();
  void pause_node();
  void leave();
  void crash_coordinator();
  void pause_coordinator();
  void depose_coordinator();
  void cut_link();
  void isolate_node();
  void disturb_control();
  void change_members();
  void destroy_disk();
  void slow_disk();
  void slow_all_disks();
  void crash_in_a_loop();
  void lose_zone();
  void stop_and_start();
  void lose_record();

  uint64_t times_reached(std::string_view state) const;

  // Each returns `target_` the first time, if it is such a process, and otherwise a random one.
  Machine& pick_member();
  unsigned pick_coordinator();

  // Repairs everything and waits until no change of membership can be under way.
  Status await_stable_view();

  World& world_;
  const Shape& shape_;
  SeededChaos& chaos_;
  Cluster& cluster_;
  Sessions& sessions_;
  Random& random_;
  Poison poison_;
  std::vector<std::function<void()>> repairs_;
  std::vector<NodeId> members_;
  const Process* target_ = nullptr;
  unsigned transactions_per_fault_ = 0;
  bool disk_was_destroyed_ = false;
};

}  // namespace tactus::sim
