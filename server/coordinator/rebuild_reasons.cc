#include "server/coordinator/rebuild_reasons.h"

#include "common/log.h"

namespace tactus::coordination {
namespace {

// Why nothing in the node's folder counts. Empty if the folder is that of a member.
std::string fault_of_folder(const ClusterRecord& record, NodeId node, const FreezeReport& report) {
  const uint64_t recorded = record.roster.at(node).disk_id;
  if (recorded == 0) return "it is new to the cluster";
  if (report.stored_view == ViewNumber{}) return "its data folder is empty, or was damaged";
  if (recorded != report.disk_id) return "its data folder is not the one that it had";
  if (!record.is_member(node)) {
    return fmt::format("it has been out of the cluster since view {}", raw(report.stored_view));
  }
  if (report.stored_view < record.started_view) {
    return fmt::format("its data folder is an old one, from view {}", raw(report.stored_view));
  }
  return {};
}

std::string reason_for(const ClusterRecord& record, NodeId node, const FreezeReport& report,
                       const CutDecision& decision, const Plan& plan) {
  if (std::string fault = fault_of_folder(record, node, report); !fault.empty()) return fault;
  bool lost = false;
  bool interrupted = false;
  for (size_t partition = 0; partition < plan.placement.size(); ++partition) {
    if (!has(plan.placement[partition].rebuilding, node)) continue;
    lost = lost || has(record.placement[partition].complete, node);
    interrupted = interrupted || has(record.placement[partition].rebuilding, node);
  }
  if (lost && report.prepared < decision.cut) {
    return fmt::format(
        "it did not stop cleanly, or has an old folder, and its log ends at epoch {} where the "
        "others reach {}",
        raw(report.prepared), raw(decision.cut));
  }
  if (lost) return "it restarted before its last rebuild was on record";
  if (interrupted) return "a change of view interrupted its last rebuild";
  Nodes absent;
  Nodes leaving;
  for (const auto& [other, entry] : record.roster) {
    if (entry.removing) leaving.push_back(other);
    if (!has(plan.members, other)) absent.push_back(other);
  }
  if (!leaving.empty()) return fmt::format("it takes over from {}", name_nodes(leaving));
  if (!absent.empty()) return fmt::format("it stands in for {}", name_nodes(absent));
  return "partitions move to suit the cluster's nodes, their zones and `replicas`";
}

}  // namespace

RebuildReasons explain_rebuilds(const ClusterRecord& record, const FreezeReports& reports,
                                const CutDecision& decision, const Plan& plan) {
  RebuildReasons reasons;
  for (const Copies& copies : plan.placement) {
    for (const NodeId node : copies.rebuilding) {
      if (!reasons.contains(node))
        reasons[node] = reason_for(record, node, reports.at(node), decision, plan);
    }
  }
  return reasons;
}

}  // namespace tactus::coordination
