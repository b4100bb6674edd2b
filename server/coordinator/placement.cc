#include "server/coordinator/placement.h"

#include <array>
#include <utility>

namespace tactus::coordination {
namespace {

using Loads = std::array<unsigned, kMaxNodeId + 1>;

size_t copies_each(const Nodes& roster, unsigned replicas) {
  return std::min<size_t>(replicas, roster.size());
}

TargetMap targets_for(const PlacementInput& input, size_t partitions) {
  return rebalance_targets(input.targets.empty()
                               ? round_robin_targets(input.roster, partitions, input.replicas)
                               : input.targets,
                           input.roster, input.zones, input.replicas);
}

// Who should hold a partition in the next view, the best primary first.
struct Assignment {
  Nodes holders;
  size_t vacancies = 0;  // Copies to be made on any other node.
};

bool holds_partitions(const PartitionMap& held, NodeId node) {
  return std::any_of(held.begin(), held.end() - 1,
                     [&](const Copies& copies) { return has(copies.complete, node); });
}

// Assigns a partition to its targets that are present, unless they are `barred` from getting new
// copies. Nodes that already have a copy stand in for the other targets.
Assignment assign(const Nodes& targets, const Copies& held, const PlacementInput& input,
                  const Nodes& barred) {
  Assignment assignment;
  size_t awaited = 0;
  for (const NodeId target : targets) {
    if (has(input.present, target) && (has(held.complete, target) || !has(barred, target))) {
      assignment.holders.push_back(target);
    }
    if (has(input.awaited, target)) ++awaited;
  }
  const size_t needed = copies_each(input.roster, input.replicas);
  while (assignment.holders.size() < needed) {
    Nodes spare = held.complete;
    std::erase_if(spare, [&](NodeId node) {
      return !has(input.roster, node) || has(assignment.holders, node);
    });
    if (spare.empty()) break;
    assignment.holders.push_back(std::ranges::min(
        spare, {}, [&](NodeId node) { return zone_mates(input.zones, assignment.holders, node); }));
  }
  assignment.vacancies = needed - std::min(needed, assignment.holders.size() + awaited);
  return assignment;
}

// Chooses each partition's holders within the nodes' memory, and notes in a plan what stood in the
// way.
class CopyAssigner {
 public:
  CopyAssigner(const PartitionMap& held, const PlacementInput& input, Plan& plan)
      : held_(held), input_(input), plan_(plan) {
    Nodes settled = input.present;
    std::erase_if(settled, [&](NodeId node) { return !holds_partitions(held, node); });
    assign_all({});
    // Either all nodes that hold partitions get their new copies or none does, since a node gains
    // room only as others take over its copies.
    if (std::ranges::count_if(settled, [&](NodeId node) { return !can_move_in(node); }) > 0) {
      assign_all(settled);
    }
    for (size_t partition = 0; partition < assignments_.size(); ++partition)
      fill_vacancies(partition);
  }

  const Nodes& holders_of(size_t partition) const { return assignments_[partition].holders; }

 private:
  void assign_all(const Nodes& barred) {
    assignments_.clear();
    loads_ = {};
    for (size_t partition = 0; partition + 1 < held_.size(); ++partition) {
      assignments_.push_back(assign(plan_.targets[partition], held_[partition], input_, barred));
      for (const NodeId node : assignments_.back().holders) ++loads_[raw(node)];
    }
  }

  bool holds(NodeId node, size_t partition) const { return has(held_[partition].complete, node); }
  bool gets(NodeId node, size_t partition) const { return has(holders_of(partition), node); }

  // The size of the partitions that `chosen` accepts, and of the tables that are on every node.
  template <typename Chosen>
  uint64_t bytes_of(Chosen chosen) const {
    if (input_.bytes.empty()) return 0;
    uint64_t sum = input_.bytes.back();
    for (size_t partition = 0; partition < assignments_.size(); ++partition) {
      if (chosen(partition)) sum += input_.bytes[partition];
    }
    return sum;
  }

  // A node that is already fuller than it should be may keep the `granted` bytes.
  bool fits(NodeId node, uint64_t bytes, uint64_t granted) {
    const auto limit = input_.memory_limits.find(node);
    if (limit == input_.memory_limits.end()) return true;
    plan_.needs_sizes = true;
    return !input_.bytes.empty() && bytes <= std::max(granted, limit->second / 10 * 9);
  }

  void note_short_of_memory(NodeId node) {
    if (!input_.bytes.empty() && !has(plan_.short_of_memory, node))
      plan_.short_of_memory.push_back(node);
  }

  bool can_move_in(NodeId node) {
    bool gains = false;
    for (size_t partition = 0; partition < assignments_.size(); ++partition) {
      gains = gains || (gets(node, partition) && !holds(node, partition));
    }
    if (!gains || fits(node, bytes_of([&](size_t each) { return gets(node, each); }),
                       bytes_of([&](size_t each) { return holds(node, each); }))) {
      return true;
    }
    note_short_of_memory(node);
    return false;
  }

  bool has_room_for(NodeId node, size_t partition) {
    const auto is_there = [&](size_t each) {
      return each == partition || gets(node, each) || holds(node, each);
    };
    return fits(node, bytes_of(is_there), 0);
  }

  void fill_vacancies(size_t partition) {
    for (Assignment& assignment = assignments_[partition]; assignment.vacancies > 0;
         --assignment.vacancies) {
      Nodes candidates = input_.present;
      std::erase_if(candidates, [&](NodeId node) {
        return !has(input_.roster, node) || gets(node, partition);
      });
      std::ranges::stable_sort(candidates, {}, [&](NodeId node) {
        return std::pair(zone_mates(input_.zones, assignment.holders, node), loads_[raw(node)]);
      });
      const auto lightest = std::ranges::find_if(
          candidates, [&](NodeId node) { return has_room_for(node, partition); });
      if (lightest == candidates.end()) {
        for (const NodeId node : candidates) note_short_of_memory(node);
        return;
      }
      assignment.holders.push_back(*lightest);
      ++loads_[raw(*lightest)];
    }
  }

  const PartitionMap& held_;
  const PlacementInput& input_;
  Plan& plan_;
  std::vector<Assignment> assignments_;
  Loads loads_{};
};

Copies move_towards(const Copies& held, const Nodes& holders, size_t needed) {
  Copies copies{.fresh = held.fresh};
  bool replaced = holders.size() >= needed;
  for (const NodeId node : holders) {
    (has(held.complete, node) ? copies.complete : copies.rebuilding).push_back(node);
    replaced = replaced && has(held.complete, node) && !has(held.fresh, node);
  }
  for (const NodeId node : held.complete) {
    if (!replaced && !has(holders, node)) copies.complete.push_back(node);
  }
  std::erase_if(copies.fresh, [&](NodeId node) { return !has(copies.complete, node); });
  return copies;
}

bool holds_any(const PartitionMap& placement, NodeId node) {
  return std::ranges::any_of(placement,
                             [&](const Copies& copies) { return has(copies.complete, node); });
}

}  // namespace

Plan even_plan(const Nodes& roster, unsigned partitions, unsigned replicas, const Zones& zones) {
  Plan plan{
      .members = roster,
      .targets = targets_for({.replicas = replicas, .roster = roster, .zones = zones}, partitions)};
  for (const Nodes& targets : plan.targets) plan.placement.push_back({.complete = targets});
  plan.placement.push_back({.complete = roster});
  return plan;
}

Plan next_plan(const PartitionMap& held, const PlacementInput& input) {
  Plan plan{.targets = targets_for(input, held.size() - 1)};
  const CopyAssigner assigner(held, input, plan);
  std::ranges::sort(plan.short_of_memory);
  const size_t needed = copies_each(input.roster, input.replicas);
  for (size_t partition = 0; partition + 1 < held.size(); ++partition) {
    plan.placement.push_back(move_towards(held[partition], assigner.holders_of(partition), needed));
  }
  for (const NodeId node : input.present) {
    if (has(input.roster, node) || holds_any(plan.placement, node)) plan.members.push_back(node);
  }
  // The tables that are copied to every node. A node gains them together with its first partitions,
  // so whichever members hold the partitions also hold these tables, and a node that is rebuilding
  // them is the primary of nothing.
  Copies everywhere;
  for (const NodeId node : plan.members) {
    (has(held.back().complete, node) ? everywhere.complete : everywhere.rebuilding).push_back(node);
    if (has(held.back().fresh, node)) everywhere.fresh.push_back(node);
  }
  plan.placement.push_back(std::move(everywhere));
  return plan;
}

bool can_spare(const PartitionMap& placement, const Nodes& nodes) {
  return std::ranges::all_of(placement, [&](const Copies& copies) {
    return std::ranges::any_of(copies.complete, [&](NodeId node) { return !has(nodes, node); });
  });
}

}  // namespace tactus::coordination
