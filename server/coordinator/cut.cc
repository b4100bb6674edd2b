#include "server/coordinator/cut.h"

#include <limits>
#include <optional>

namespace tactus::coordination {
namespace {

constexpr Epoch kNoBound{std::numeric_limits<uint64_t>::max()};

// The latest cuts are kept in any case, so that a node which has been out of touch for a few views
// can still tell its callers whether their epochs committed.
size_t cuts_kept(Chaos* chaos) { return shrinkable(chaos, "coordinator.cuts_kept", size_t{16}); }

// Returns `epoch`, or if a cut has aborted it, the last epoch that this cut kept.
Epoch surviving(const ClusterRecord& record, Epoch epoch) {
  for (const Cut& cut : record.cuts) {
    if (cut.last < epoch && epoch < cut.next) return cut.last;
  }
  return epoch;
}

// Whether the same process has been a member ever since the last view started. It then knows all
// that it voted for, whatever its disk says.
bool is_continuous_member(const ClusterRecord& record, const FreezeReport& report) {
  return report.started_view == record.started_view;
}

// Whether the node's report is sure to cover all that it voted for in the last started view.
bool knows_its_votes(const ClusterRecord& record, const FreezeReport& report) {
  return is_continuous_member(record, report) || report.stopped_cleanly;
}

// The last epoch that the node's complete copies hold, if its folder is the one on record.
std::optional<Epoch> last_epoch_held(const ClusterRecord& record, NodeId node,
                                     const FreezeReport& report) {
  const auto entry = record.roster.find(node);
  if (entry == record.roster.end() || entry->second.disk_id != report.disk_id ||
      report.stored_view < record.started_view) {
    return std::nullopt;
  }
  // Views since the last started one ran no epoch, so they all have the same cut.
  const Epoch stored_cut =
      report.stored_view > record.started_view ? record.last_cut() : record.started_cut;
  return std::max(surviving(record, report.prepared), stored_cut);
}

// Works out from the reports which epochs each copy holds.
class ReportAnalysis {
 public:
  ReportAnalysis(const ClusterRecord& record, const FreezeReports& reports, const Nodes& eligible,
                 Epoch seen_committed)
      : record_(record), reports_(reports), floor_(record.last_cut()) {
    for (const auto& [node, report] : reports) {
      floor_ = std::max(floor_, surviving(record, report.committed));
      const Epoch prepared = surviving(record, report.prepared);
      if (prepared <= seen_committed) floor_ = std::max(floor_, prepared);

      const std::optional<Epoch> held = last_epoch_held(record, node, report);
      if (!held || !has(eligible, node)) continue;
      last_held_[node] = *held;
      if (knows_its_votes(record, report)) vote_bound_ = std::min(vote_bound_, *held);
      if (is_continuous_member(record, report)) has_continuous_member_ = true;
    }
  }

  // The highest epoch with writes that is known to have committed.
  Epoch floor() const { return floor_; }

  // The lowest epoch prepared by a member that knows its votes. Nothing above it was acknowledged,
  // since a commit takes every member's vote.
  Epoch vote_bound() const { return vote_bound_; }
  bool has_continuous_member() const { return has_continuous_member_; }

  bool holds(const Copies& copies, NodeId node, Epoch epoch) const {
    const auto held = last_held_.find(node);
    if (held == last_held_.end() || held->second < epoch) return false;
    const FreezeReport& report = reports_.at(node);
    return !has(copies.fresh, node) || knows_its_votes(record_, report) ||
           report.stored_view > record_.started_view;
  }

  // The highest epoch that a complete copy holds, unless all are behind a known commit.
  std::optional<Epoch> best_of(const Copies& copies) const {
    std::optional<Epoch> best;
    for (const NodeId node : copies.complete) {
      if (holds(copies, node, floor_)) best = std::max(best.value_or(floor_), last_held_.at(node));
    }
    return best;
  }

  Copies survivors(const Copies& copies, Epoch cut) const {
    Copies kept;
    for (const NodeId node : copies.complete) {
      if (!holds(copies, node, cut)) continue;
      kept.complete.push_back(node);
      if (has(copies.fresh, node)) kept.fresh.push_back(node);
    }
    for (const NodeId node : copies.rebuilding) {
      if (!holds(copies, node, cut)) continue;
      const FreezeReport& report = reports_.at(node);
      if (!report.rebuilt || report.started_view != record_.view) continue;
      kept.complete.push_back(node);
      kept.fresh.push_back(node);
    }
    return kept;
  }

 private:
  const ClusterRecord& record_;
  const FreezeReports& reports_;
  std::map<NodeId, Epoch> last_held_;
  Epoch floor_;
  Epoch vote_bound_ = kNoBound;
  bool has_continuous_member_ = false;
};

// Starts each partition that was given up on some node that has the tables of every node.
void assign_emptied(PartitionMap& placement) {
  const Nodes hosts = placement.back().complete;
  for (size_t partition = 0; partition < placement.size(); ++partition) {
    Nodes& complete = placement[partition].complete;
    if (complete.empty()) complete = {hosts[partition % hosts.size()]};
  }
}

}  // namespace

CutDecision decide_cut(const ClusterRecord& record, const FreezeReports& reports,
                       const Nodes& eligible, Epoch seen_committed) {
  const ReportAnalysis analysis(record, reports, eligible, seen_committed);
  CutDecision decision;
  decision.has_continuous_member = analysis.has_continuous_member();
  decision.cut = std::max(analysis.vote_bound(), analysis.floor());
  for (size_t partition = 0; partition < record.placement.size(); ++partition) {
    if (record.placement[partition].complete.empty()) continue;
    if (const std::optional<Epoch> best = analysis.best_of(record.placement[partition])) {
      decision.cut = std::min(decision.cut, *best);
    } else {
      decision.missing.push_back(partition);
    }
  }
  if (!decision.missing.empty()) return decision;
  for (const Copies& copies : record.placement) {
    decision.placement.push_back(analysis.survivors(copies, decision.cut));
  }
  assign_emptied(decision.placement);
  return decision;
}

std::vector<Cut> cuts_after(const ClusterRecord& record, Epoch last) {
  std::vector<Cut> cuts = record.cuts;
  if (!cuts.empty() && cuts.back().last == last) cuts.pop_back();
  cuts.push_back({last, record.ceiling});
  return cuts;
}

Epoch lowest_checkpoint(const PartitionMap& placement, const FreezeReports& reports) {
  // A copy that is being rebuilt counts only once a checkpoint of this view holds it.
  Epoch lowest = kNoBound;
  for (const Copies& copies : placement) {
    for (const NodeId node : copies.complete)
      lowest = std::min(lowest, reports.at(node).checkpoint);
  }
  return lowest;
}

void prune_cuts(ClusterRecord& record, Epoch checkpoint, Chaos* chaos) {
  std::vector<Cut>& cuts = record.cuts;
  const auto latest = cuts.end() - static_cast<ptrdiff_t>(std::min(cuts.size(), cuts_kept(chaos)));
  const auto needed =
      std::find_if(cuts.begin(), latest, [&](const Cut& cut) { return cut.next > checkpoint; });
  if (needed == cuts.begin()) return;
  record.cuts_known_from = std::prev(needed)->next;
  cuts.erase(cuts.begin(), needed);
  reach(chaos, "coordinator.cuts_pruned");
}

Epoch checkpoint_wanted(const ClusterRecord& record, Chaos* chaos) {
  return record.cuts.size() > 2 * cuts_kept(chaos) ? record.last_cut() : Epoch{};
}

}  // namespace tactus::coordination
