#include "server/coordinator/targets.h"

#include <array>
#include <deque>
#include <optional>
#include <tuple>

namespace tactus::coordination {
namespace {

using Counts = std::array<int, kMaxNodeId + 1>;

class Balancer {
 public:
  Balancer(const TargetMap& before, const Nodes& roster, const Zones& zones)
      : before_(before),
        roster_(roster),
        zones_(zones),
        targets_(before.size()),
        id_bound_(raw(std::ranges::max(roster)) + size_t{1}),
        shared_(id_bound_ * id_bound_) {
    for (size_t partition = 0; partition < before.size(); ++partition) {
      for (const NodeId node : before[partition]) {
        if (has(roster, node)) add(partition, node);
      }
    }
  }

  TargetMap run(size_t copies) && {
    for (size_t partition = 0; partition < targets_.size(); ++partition) {
      const Nodes& targets = targets_[partition];
      while (targets.size() > copies) drop(partition, most_crowded(partition));
      while (targets.size() < copies) add(partition, *best_newcomer(partition, targets));
      while (spread_over_zones(partition)) {
      }
    }
    while (level_copies()) {
    }
    while (level_primaries()) {
    }
    return std::move(targets_);
  }

 private:
  // Hands a partition's primary, or one of its copies, from one node to another.
  struct Move {
    size_t partition = 0;
    NodeId from{};
  };

  int load(NodeId node) const { return loads_[raw(node)]; }
  size_t pair_of(NodeId one, NodeId other) const { return raw(one) * id_bound_ + raw(other); }

  void count(size_t partition, NodeId node, int change) {
    loads_[raw(node)] += change;
    for (const NodeId other : targets_[partition]) {
      shared_[pair_of(node, other)] += change;
      shared_[pair_of(other, node)] += change;
    }
  }

  void add(size_t partition, NodeId node) {
    count(partition, node, 1);
    targets_[partition].push_back(node);
  }

  void drop(size_t partition, NodeId node) {
    std::erase(targets_[partition], node);
    count(partition, node, -1);
  }

  void replace(size_t partition, NodeId from, NodeId to) {
    Nodes& targets = targets_[partition];
    const bool was_primary = targets.front() == from;
    drop(partition, from);
    add(partition, to);
    if (was_primary) std::rotate(targets.begin(), targets.end() - 1, targets.end());
  }

  Nodes without(size_t partition, NodeId node) const {
    Nodes rest = targets_[partition];
    std::erase(rest, node);
    return rest;
  }

  // The partitions that `node` has in common with `others`. Keeping that low spreads a failed
  // node's work over all the rest.
  int in_common(NodeId node, const Nodes& others) const {
    int sum = 0;
    for (const NodeId other : others) sum += shared_[pair_of(node, other)];
    return sum;
  }

  NodeId most_crowded(size_t partition) const {
    const Nodes& targets = targets_[partition];
    return std::ranges::max(targets, {}, [&](NodeId node) {
      return std::tuple(zone_mates(zones_, targets, node), load(node), node != targets.front());
    });
  }

  // The node outside the partition that goes best with `others`.
  std::optional<NodeId> best_newcomer(size_t partition, const Nodes& others) const {
    Nodes candidates = roster_;
    std::erase_if(candidates, [&](NodeId node) { return has(targets_[partition], node); });
    if (candidates.empty()) return std::nullopt;
    return std::ranges::min(candidates, {}, [&](NodeId node) {
      return std::tuple(zone_mates(zones_, others, node), load(node), in_common(node, others));
    });
  }

  bool spread_over_zones(size_t partition) {
    const NodeId from = most_crowded(partition);
    const size_t mates = zone_mates(zones_, targets_[partition], from);
    if (mates == 0) return false;
    const Nodes rest = without(partition, from);
    const std::optional<NodeId> to = best_newcomer(partition, rest);
    if (!to || zone_mates(zones_, rest, *to) >= mates) return false;
    replace(partition, from, *to);
    return true;
  }

  // Gives copies to the lightest nodes for as long as they can take any. Says whether any moved.
  bool level_copies() {
    const int heaviest = std::ranges::max(loads_);
    bool moved = false;
    for (Nodes takers = roster_; !takers.empty();) {
      const NodeId to = std::ranges::min(takers, {}, [&](NodeId node) { return load(node); });
      if (load(to) + 2 > heaviest) break;
      if (const std::optional<Move> move = best_copy_for(to)) {
        replace(move->partition, move->from, to);
        moved = true;
      } else {
        std::erase(takers, to);
      }
    }
    return moved;
  }

  // A copy that has only just been assigned moves for free. Otherwise the heaviest node gives one
  // up, and by preference the primary that `to` would have in a new cluster.
  std::optional<Move> best_copy_for(NodeId to) const {
    std::optional<Move> best;
    std::tuple<bool, int, int, int> best_merit;
    for (size_t partition = 0; partition < targets_.size(); ++partition) {
      const Nodes& targets = targets_[partition];
      if (has(targets, to)) continue;
      for (const NodeId from : targets) {
        if (load(from) < load(to) + 2) continue;
        const Nodes rest = without(partition, from);
        if (zone_mates(zones_, rest, to) > zone_mates(zones_, rest, from)) continue;
        const int as_primary = roster_[partition % roster_.size()] == to ? 1 : -1;
        const std::tuple merit(!has(before_[partition], from), load(from),
                               from == targets.front() ? as_primary : 0, -in_common(to, rest));
        if (best && merit <= best_merit) continue;
        best = Move{partition, from};
        best_merit = merit;
      }
    }
    return best;
  }

  // Changing which of its targets is a partition's primary moves no data.
  bool level_primaries() {
    Counts primaries{};
    for (const Nodes& targets : targets_) ++primaries[raw(targets.front())];
    const auto count_of = [&](NodeId node) { return primaries[raw(node)]; };
    Nodes givers = roster_;
    std::ranges::stable_sort(givers, std::greater(), count_of);
    return std::ranges::any_of(givers, [&](NodeId giver) {
      return count_of(giver) >= count_of(givers.back()) + 2 && pass_primary_on(giver, primaries);
    });
  }

  // Searches breadth first for a chain of hand-overs from `giver` to a node with two primaries
  // fewer, and makes them.
  bool pass_primary_on(NodeId giver, const Counts& primaries) {
    std::multimap<NodeId, size_t> led;
    for (size_t partition = 0; partition < targets_.size(); ++partition)
      led.emplace(targets_[partition].front(), partition);
    std::map<NodeId, Move> reached{{giver, {}}};
    for (std::deque<NodeId> queue{giver}; !queue.empty(); queue.pop_front()) {
      NodeId node = queue.front();
      if (primaries[raw(node)] + 2 <= primaries[raw(giver)]) {
        for (; node != giver; node = reached[node].from) {
          Nodes& targets = targets_[reached[node].partition];
          std::iter_swap(targets.begin(), std::ranges::find(targets, node));
        }
        return true;
      }
      for (auto [entry, end] = led.equal_range(node); entry != end; ++entry) {
        for (const NodeId backup : targets_[entry->second]) {
          if (reached.emplace(backup, Move{entry->second, node}).second) queue.push_back(backup);
        }
      }
    }
    return false;
  }

  const TargetMap& before_;
  const Nodes& roster_;
  const Zones& zones_;
  TargetMap targets_;
  Counts loads_{};
  const size_t id_bound_;
  std::vector<int> shared_;  // By pair of nodes: the partitions that both hold.
};

}  // namespace

size_t zone_mates(const Zones& zones, const Nodes& holders, NodeId node) {
  const auto own = zones.find(node);
  if (own == zones.end()) return 0;
  return static_cast<size_t>(std::ranges::count_if(holders, [&](NodeId other) {
    const auto theirs = zones.find(other);
    return other != node && theirs != zones.end() && theirs->second == own->second;
  }));
}

TargetMap round_robin_targets(const Nodes& roster, size_t partitions, unsigned replicas) {
  const size_t count = roster.size();
  TargetMap all(partitions);
  for (size_t partition = 0; partition < partitions; ++partition) {
    const size_t round = partition / count;
    Nodes& targets = all[partition];
    targets.push_back(roster[partition % count]);
    for (size_t backup = 0; targets.size() < std::min<size_t>(replicas, count); ++backup) {
      targets.push_back(roster[(partition + 1 + (round + backup) % (count - 1)) % count]);
    }
  }
  return all;
}

TargetMap rebalance_targets(const TargetMap& targets, const Nodes& roster, const Zones& zones,
                            unsigned replicas) {
  return Balancer(targets, roster, zones).run(std::min<size_t>(replicas, roster.size()));
}

}  // namespace tactus::coordination
