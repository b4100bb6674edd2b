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

// Its homes that are present, and in place of the others, nodes that already have a copy.
Wish wish_for(size_t partition, const Copies& held, const Census& census) {
  Wish wish;
  size_t awaited = 0;
  for (const NodeId home : homes_of(partition, census.roster, census.replicas)) {
    if (has(census.present, home)) wish.holders.push_back(home);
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

void fill_vacancies(Wish& wish, const Census& census, Loads& loads) {
  for (; wish.vacancies > 0; --wish.vacancies) {
    NodeId lightest{};
    for (const NodeId node : census.present) {
      if (!has(census.roster, node) || has(wish.holders, node)) continue;
      if (lightest == NodeId{} || loads[raw(node)] < loads[raw(lightest)]) lightest = node;
    }
    if (lightest == NodeId{}) return;
    wish.holders.push_back(lightest);
    ++loads[raw(lightest)];
  }
}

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
  std::vector<Wish> wishes;
  Loads loads{};
  for (size_t partition = 0; partition + 1 < held.size(); ++partition) {
    wishes.push_back(wish_for(partition, held[partition], census));
    for (const NodeId node : wishes.back().holders) ++loads[raw(node)];
  }

  Plan plan;
  const size_t needed = copies_each(census.roster, census.replicas);
  for (size_t partition = 0; partition < wishes.size(); ++partition) {
    fill_vacancies(wishes[partition], census, loads);
    plan.layout.push_back(move_towards(held[partition], wishes[partition].holders, needed));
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
