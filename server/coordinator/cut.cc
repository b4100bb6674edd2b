#include "server/coordinator/cut.h"

#include <limits>
#include <optional>

namespace tactus::coordination {
namespace {

constexpr Epoch kNoBound{std::numeric_limits<uint64_t>::max()};

// An aborted epoch stands for the cut that aborted it.
Epoch surviving(const Record& record, Epoch epoch) {
  for (const Cut& cut : record.cuts) {
    if (cut.last < epoch && epoch < cut.next) return cut.last;
  }
  return epoch;
}

// Whether the same process has been a member ever since the last view started. It then knows all
// that it voted for, whatever its disk says.
bool is_witness(const Record& record, const Report& report) {
  return report.started_view == record.started_view;
}

// The last epoch that the node's complete copies hold, if its folder is the one on record.
std::optional<Epoch> reach_of(const Record& record, NodeId node, const Report& report) {
  const auto enrolment = record.roster.find(node);
  if (enrolment == record.roster.end() || enrolment->second.disk_id != report.disk_id ||
      report.stored_view < record.started_view) {
    return std::nullopt;
  }
  // Views since the last started one ran no epoch, so they all have the same cut.
  const Epoch stored_cut =
      report.stored_view > record.started_view ? record.last_cut() : record.started_cut;
  return std::max(surviving(record, report.prepared), stored_cut);
}

// Weighs the reports once, and then answers for each copy.
class Evidence {
 public:
  Evidence(const Record& record, const Reports& reports, const Nodes& eligible,
           Epoch seen_committed)
      : record_(record), reports_(reports), floor_(record.last_cut()) {
    for (const auto& [node, report] : reports) {
      floor_ = std::max(floor_, surviving(record, report.committed));
      const Epoch prepared = surviving(record, report.prepared);
      if (prepared <= seen_committed) floor_ = std::max(floor_, prepared);

      const std::optional<Epoch> reach = reach_of(record, node, report);
      if (!reach || !has(eligible, node)) continue;
      reaches_[node] = *reach;
      if (is_witness(record, report)) least_witnessed_ = std::min(least_witnessed_, *reach);
    }
  }

  // The highest epoch with writes that is known to have committed.
  Epoch floor() const { return floor_; }

  // Nothing above it was acknowledged, since that takes every member's vote.
  Epoch least_witnessed() const { return least_witnessed_; }

  bool holds(const Copies& copies, NodeId node, Epoch epoch) const {
    const auto reach = reaches_.find(node);
    if (reach == reaches_.end() || reach->second < epoch) return false;
    const Report& report = reports_.at(node);
    return !has(copies.fresh, node) || is_witness(record_, report) ||
           report.stored_view > record_.started_view;
  }

  // The highest epoch that a complete copy holds, unless all are behind a known commit.
  std::optional<Epoch> best_of(const Copies& copies) const {
    std::optional<Epoch> best;
    for (const NodeId node : copies.complete) {
      if (holds(copies, node, floor_)) best = std::max(best.value_or(floor_), reaches_.at(node));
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
      const Report& report = reports_.at(node);
      if (!report.rebuilt || report.started_view != record_.view) continue;
      kept.complete.push_back(node);
      kept.fresh.push_back(node);
    }
    return kept;
  }

 private:
  const Record& record_;
  const Reports& reports_;
  std::map<NodeId, Epoch> reaches_;
  Epoch floor_;
  Epoch least_witnessed_ = kNoBound;
};

}  // namespace

Verdict decide_cut(const Record& record, const Reports& reports, const Nodes& eligible,
                   Epoch seen_committed) {
  const Evidence evidence(record, reports, eligible, seen_committed);
  Verdict verdict;
  verdict.witnessed = evidence.least_witnessed() != kNoBound;
  verdict.cut = std::max(evidence.least_witnessed(), evidence.floor());
  for (size_t partition = 0; partition < record.layout.size(); ++partition) {
    if (const std::optional<Epoch> best = evidence.best_of(record.layout[partition])) {
      verdict.cut = std::min(verdict.cut, *best);
    } else {
      verdict.missing.push_back(partition);
    }
  }
  if (!verdict.missing.empty()) return verdict;
  for (const Copies& copies : record.layout) {
    verdict.layout.push_back(evidence.survivors(copies, verdict.cut));
  }
  return verdict;
}

std::vector<Cut> cuts_after(const Record& record, Epoch last) {
  std::vector<Cut> cuts = record.cuts;
  if (!cuts.empty() && cuts.back().last == last) cuts.pop_back();
  cuts.push_back({last, record.ceiling});
  return cuts;
}

}  // namespace tactus::coordination
