#include "server/coordinator/quarantine.h"

#include <tuple>

#include "common/log.h"
#include "server/coordinator/placement.h"

namespace tactus::coordination {
namespace {

constexpr unsigned kMostDoublings = 4;
constexpr int kUnitsToForgive = 30;

Duration doubled(Duration time, unsigned times) {
  return time * (1U << std::min(times, kMostDoublings));
}

bool can_also_spare(const Layout& layout, Nodes nodes, NodeId node) {
  nodes.push_back(node);
  return can_spare(layout, nodes);
}

}  // namespace

Duration Quarantine::delay_for(Instant onset) const {
  return recurs(onset) ? doubled(unit_ / 8, remedies_ - 1) : Duration::zero();
}

void Quarantine::remedy(const Trouble& trouble, const Layout& layout, Instant onset, Instant now) {
  if (recurs(onset)) {
    for (const NodeId node : culprits(trouble, layout)) confine(node, now);
  } else {
    remedies_ = 0;
  }
  ++remedies_;
  last_remedy_ = now;
}

// Takes the node on most broken paths until none is left. One stuck node can hold up the others'
// votes, so those are tried one at a time, in turn.
Nodes Quarantine::culprits(Trouble trouble, const Layout& layout) const {
  Nodes chosen;
  while (true) {
    std::map<NodeId, std::pair<unsigned, unsigned>> blame;  // Paths it is on, and is the end of.
    for (const auto& [from, to] : trouble.broken_paths) {
      ++blame[from].first;
      ++blame[to].first;
      ++blame[to].second;
    }
    std::erase_if(blame,
                  [&](const auto& entry) { return !can_also_spare(layout, chosen, entry.first); });
    if (blame.empty()) break;
    // Between equals, the one that was kept out before has the fewest copies to lose.
    const NodeId worst = std::ranges::max_element(blame, {}, [&](const auto& entry) {
                           return std::tuple(entry.second, offences_of(entry.first), entry.first);
                         })->first;
    chosen.push_back(worst);
    std::erase_if(trouble.broken_paths,
                  [&](const auto& path) { return path.first == worst || path.second == worst; });
  }
  std::erase_if(trouble.stuck, [&](NodeId node) { return !can_spare(layout, {node}); });
  if (chosen.empty() && !trouble.stuck.empty()) {
    chosen.push_back(
        std::ranges::min(trouble.stuck, {}, [&](NodeId node) { return offences_of(node); }));
  }
  return chosen;
}

unsigned Quarantine::offences_of(NodeId node) const {
  const auto found = sentences_.find(node);
  return found == sentences_.end() ? 0 : found->second.offences;
}

void Quarantine::confine(NodeId node, Instant now) {
  Sentence& sentence = sentences_[node];
  if (now - sentence.until > kUnitsToForgive * unit_) sentence.offences = 0;
  const Duration time = doubled(unit_, sentence.offences++);
  sentence.until = now + time;
  log_warning("keeping node {} out of the cluster for {} ms; check its network and its disk",
              raw(node), time / std::chrono::milliseconds(1));
}

bool Quarantine::confined(NodeId node, Instant now) const {
  const auto found = sentences_.find(node);
  return found != sentences_.end() && now < found->second.until;
}

}  // namespace tactus::coordination
