// Breaks the cluster while its clients run, and mends it again.
#pragma once

#include <functional>
#include <optional>
#include <vector>

#include "tests/sim/clients.h"

namespace tactus::sim {

// Any number of processes and links may be down at once. Stored data is destroyed only while
// another complete copy of it exists.
class Faults {
 public:
  Faults(World& world, const Shape& shape, Cluster& cluster, Clients& clients)
      : world_(world),
        shape_(shape),
        cluster_(cluster),
        clients_(clients),
        random_(world.random()) {}

  // Spreads the shape's faults and transactions over a run, and returns with every fault mended.
  void run();

  // Kills every process at once.
  void crash_all();
  void restart_all();

 private:
  void strike();
  void mend_one();
  void let_time_pass();
  void mend_later(std::function<void()> repair) { repairs_.push_back(std::move(repair)); }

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

  Machine& any_member();
  // Mends everything and waits until no change of membership can be under way.
  Status await_calm();

  World& world_;
  const Shape& shape_;
  Cluster& cluster_;
  Clients& clients_;
  Random& random_;
  std::vector<std::function<void()>> repairs_;
  std::vector<NodeId> members_;
  unsigned transactions_per_fault_ = 0;
};

}  // namespace tactus::sim
