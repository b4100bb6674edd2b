#include "server/coordinator/placement.h"

#include <array>

namespace tactus::coordination {
namespace {

using Loads = std::array<unsigned, kMaxNodeId + 1>;

size_t copies_each(const Nodes& roster, unsigned replicas) {
  return std::min<size_t>(replicas, roster.size());
}

// The primary first.
Nodes homes_of(size_t partition, const Nodes& roster, unsigned replicas) {
  const size_t count = roster.size();
  const size_t round = partition / count;
  Nodes homes{roster[partition % count]};
  for (size_t backup = 0; homes.size() < copies_each(roster, replicas); ++backup) {
    homes.push_back(roster[(partition + 1 + (round + backup) % (count - 1)) % count]);
  }
  return homes;
}

// Who should hold a partition in the next view, the best primary first.
struct Wish {
  Nodes holders;
  size_t vacancies = 0;  // Copies to be made on any other node.
};

bool holds_partitions(const Layout& held, NodeId node) {
  return std::any_of(held.begin(), held.end() - 1,
                     [&](const Copies& copies) { return has(copies.complete, node); });
}

// Its homes that are present and not `barred` from new copies, and in place of the others, nodes
// that already have a copy.
Wish wish_for(size_t partition, const Copies& held, const Census& census, const Nodes& barred) {
  Wish wish;
  size_t awaited = 0;
  for (const NodeId home : homes_of(partition, census.roster, census.replicas)) {
    if (has(census.present, home) && (has(held.complete, home) || !has(barred, home))) {
      wish.holders.push_back(home);
    }
    if (has(census.awaited, home)) ++awaited;
  }
  const size_t needed = copies_each(census.roster, census.replicas);
  for (const NodeId node : held.complete) {
    if (wish.holders.size() < needed && has(census.roster, node) && !has(wish.holders, node)) {
      wish.holders.push_back(node);
    }
  }
  wish.vacancies = needed - std::min(needed, wish.holders.size() + awaited);
  return wish;
}

// Chooses each partition's holders within the nodes' memory, and notes in a plan what stood in the
// way.
class Allotment {
 public:
  Allotment(const Layout& held, const Census& census, Plan& plan)
      : held_(held), census_(census), plan_(plan) {
    Nodes settled = census.present;
    std::erase_if(settled, [&](NodeId node) { return !holds_partitions(held, node); });
    make_wishes({});
    // All move or none, since a node makes room only as others take over its copies.
    if (std::ranges::count_if(settled, [&](NodeId node) { return !can_move_in(node); }) > 0) {
      make_wishes(settled);
    }
    for (size_t partition = 0; partition < wishes_.size(); ++partition) fill_vacancies(partition);
  }

  const Nodes& holders_of(size_t partition) const { return wishes_[partition].holders; }

 private:
  void make_wishes(const Nodes& barred) {
    wishes_.clear();
    loads_ = {};
    for (size_t partition = 0; partition + 1 < held_.size(); ++partition) {
      wishes_.push_back(wish_for(partition, held_[partition], census_, barred));
      for (const NodeId node : wishes_.back().holders) ++loads_[raw(node)];
    }
  }

  bool holds(NodeId node, size_t partition) const { return has(held_[partition].complete, node); }
  bool gets(NodeId node, size_t partition) const { return has(holders_of(partition), node); }

  // Of the chosen partitions and the tables that are on every node.
  template <typename Chosen>
  uint64_t bytes_of(Chosen chosen) const {
    if (census_.bytes.empty()) return 0;
    uint64_t sum = census_.bytes.back();
    for (size_t partition = 0; partition < wishes_.size(); ++partition) {
      if (chosen(partition)) sum += census_.bytes[partition];
    }
    return sum;
  }

  // A node that is already fuller than it should be may keep the `granted` bytes.
  bool fits(NodeId node, uint64_t bytes, uint64_t granted) {
    const auto limit = census_.memory_limits.find(node);
    if (limit == census_.memory_limits.end()) return true;
    plan_.needs_sizes = true;
    return !census_.bytes.empty() && bytes <= std::max(granted, limit->second / 10 * 9);
  }

  void note_cramped(NodeId node) {
    if (!census_.bytes.empty() && !has(plan_.cramped, node)) plan_.cramped.push_back(node);
  }

  bool can_move_in(NodeId node) {
    bool gains = false;
    for (size_t partition = 0; partition < wishes_.size(); ++partition) {
      gains = gains || (gets(node, partition) && !holds(node, partition));
    }
    if (!gains || fits(node, bytes_of([&](size_t each) { return gets(node, each); }),
                       bytes_of([&](size_t each) { return holds(node, each); }))) {
      return true;
    }
    note_cramped(node);
    return false;
  }

  bool has_room_for(NodeId node, size_t partition) {
    const auto is_there = [&](size_t each) {
      return each == partition || gets(node, each) || holds(node, each);
    };
    return fits(node, bytes_of(is_there), 0);
  }

  void fill_vacancies(size_t partition) {
    for (Wish& wish = wishes_[partition]; wish.vacancies > 0; --wish.vacancies) {
      Nodes candidates = census_.present;
      std::erase_if(candidates, [&](NodeId node) {
        return !has(census_.roster, node) || gets(node, partition);
      });
      std::ranges::stable_sort(candidates, {}, [&](NodeId node) { return loads_[raw(node)]; });
      const auto lightest = std::ranges::find_if(
          candidates, [&](NodeId node) { return has_room_for(node, partition); });
      if (lightest == candidates.end()) {
        for (const NodeId node : candidates) note_cramped(node);
        return;
      }
      wish.holders.push_back(*lightest);
      ++loads_[raw(*lightest)];
    }
  }

  const Layout& held_;
  const Census& census_;
  Plan& plan_;
  std::vector<Wish> wishes_;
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

bool holds_any(const Layout& layout, NodeId node) {
  return std::ranges::any_of(layout,
                             [&](const Copies& copies) { return has(copies.complete, node); });
}

}  // namespace

Plan even_plan(const Nodes& roster, unsigned partitions, unsigned replicas) {
  Plan plan{.members = roster};
  for (size_t partition = 0; partition < partitions; ++partition) {
    plan.layout.push_back({.complete = homes_of(partition, roster, replicas)});
  }
  plan.layout.push_back({.complete = roster});
  return plan;
}

Plan next_plan(const Layout& held, const Census& census) {
  Plan plan;
  const Allotment allotment(held, census, plan);
  std::ranges::sort(plan.cramped);
  const size_t needed = copies_each(census.roster, census.replicas);
  for (size_t partition = 0; partition + 1 < held.size(); ++partition) {
    plan.layout.push_back(move_towards(held[partition], allotment.holders_of(partition), needed));
  }
  for (const NodeId node : census.present) {
    if (has(census.roster, node) || holds_any(plan.layout, node)) plan.members.push_back(node);
  }
  // A node gains these tables together with its first partitions, so whichever members hold the
  // partitions also hold these, and a node that is rebuilding these is the primary of nothing.
  Copies everywhere;
  for (const NodeId node : plan.members) {
    (has(held.back().complete, node) ? everywhere.complete : everywhere.rebuilding).push_back(node);
    if (has(held.back().fresh, node)) everywhere.fresh.push_back(node);
  }
  plan.layout.push_back(std::move(everywhere));
  return plan;
}

bool can_spare(const Layout& layout, const Nodes& nodes) {
  return std::ranges::all_of(layout, [&](const Copies& copies) {
    return std::ranges::any_of(copies.complete, [&](NodeId node) { return !has(nodes, node); });
  });
}

}  // namespace tactus::coordination
