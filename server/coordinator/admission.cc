#include "server/coordinator/admission.h"

#include <set>
#include <tuple>
#include <utility>

#include "common/log.h"

namespace tactus::coordination {
namespace {

AgreedSettings values_of(const NodeProcess& process) {
  return {process.hello.agreed().begin(), process.hello.agreed().end()};
}

std::string shown(const AgreedSettings& values, const std::string& name) {
  const auto found = values.find(name);
  return found == values.end() ? "missing" : quote(found->second);
}

// Describes each setting in which a node differs from the cluster; empty if none does.
std::string difference(const AgreedSettings& own, const AgreedSettings& cluster) {
  std::set<std::string> names;
  for (const auto& [name, value] : own) names.insert(name);
  for (const auto& [name, value] : cluster) names.insert(name);
  std::string text;
  for (const std::string& name : names) {
    if (own.contains(name) && cluster.contains(name) && own.at(name) == cluster.at(name)) continue;
    text += fmt::format("{} is {} on this node and {} on the others; ", quote(name),
                        shown(own, name), shown(cluster, name));
  }
  return text;
}

}  // namespace

Result<void> Admission::add_node(NodeId node) {
  const bool configured = std::ranges::count(settings_.nodes, node, &NodeSettings::id) != 0;
  if (!configured && !record_.roster.contains(node) && registry_.find(node) == nullptr) {
    return Error{ErrorCode::kUnavailable,
                 fmt::format("node {} has not reported to the coordinator; start it, then add it",
                             raw(node))};
  }
  ClusterRecord record = record_;
  record.roster[node].removing = false;
  TACTUS_TRY(save_roster(std::move(record)));
  log_info("adding node {}", raw(node));
  return {};
}

Result<void> Admission::remove_node(NodeId node) {
  if (!record_.roster.contains(node)) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("node {} is not in this cluster; `tactus status` lists those that are",
                             raw(node))};
  }
  ClusterRecord record = record_;
  record.roster[node].removing = true;
  const auto staying = std::ranges::count_if(
      record.roster, [](const auto& entry) { return !entry.second.removing; });
  if (std::cmp_less(staying, settings_.cluster.replicas)) {
    return Error{
        ErrorCode::kInvalidArgument,
        fmt::format("removing node {} would leave fewer nodes ({}) than each partition has "
                    "copies ({}); add a node or lower `replicas` first",
                    raw(node), staying, settings_.cluster.replicas)};
  }
  if (!record_.is_member(node)) record.roster.erase(node);  // It holds no copy that counts.
  TACTUS_TRY(save_roster(std::move(record)));
  log_info("removing node {}", raw(node));
  NodeProcess* process = registry_.find(node);
  if (process != nullptr && !record_.is_member(node)) registry_.dismiss(*process);
  return {};
}

Result<std::vector<size_t>> Admission::abandon_node(NodeId node) {
  ClusterRecord record = record_;
  record.roster.erase(node);
  std::erase(record.members, node);
  std::vector<size_t> lost;
  for (size_t partition = 0; partition < record.placement.size(); ++partition) {
    Copies& copies = record.placement[partition];
    std::erase(copies.rebuilding, node);
    std::erase(copies.fresh, node);
    if (std::erase(copies.complete, node) == 0 || !copies.complete.empty()) continue;
    copies.rebuilding.clear();
    record.emptied[partition] = record.ceiling;  // Where the next view begins.
    lost.push_back(partition);
  }
  if (record.placement.back().complete.empty() ||
      std::ranges::all_of(record.roster, [](const auto& entry) { return entry.second.removing; })) {
    return Error{
        ErrorCode::kInvalidArgument,
        fmt::format("without node {} no node would be left that has the list of tables; "
                    "start it with its data folder, or restore a backup into a new cluster",
                    raw(node))};
  }
  TACTUS_TRY(save_roster(std::move(record)));
  log_warning("removed node {} with its copies{}", raw(node),
              lost.empty() ? "" : ", and gave up the rows of " + name_partitions(lost));
  if (NodeProcess* process = registry_.find(node)) registry_.dismiss(*process);
  return lost;
}

Result<void> Admission::save_roster(ClusterRecord record) {
  if (!record_.formed()) {
    return Error{ErrorCode::kUnavailable,
                 "the cluster has not formed yet; first start every node in its configuration"};
  }
  if (!writer_.save(std::move(record))) {
    return Error{ErrorCode::kUnavailable,
                 "the coordinator could not record the change; see its log, and try again"};
  }
  return {};
}

// A refused node exits, so a coordinator that is deposed and does not know it must refuse nobody.
// Saving the unchanged record proves that the term has not ended.
void Admission::refuse(NodeProcess& process, const std::string& reason) {
  if (writer_.save(record_)) registry_.refuse(process, reason);
}

void Admission::check_identity(NodeProcess& process) {
  const control::Hello& hello = process.hello;
  const std::string partitions = std::to_string(settings_.cluster.partitions);
  const auto claimed = hello.agreed().find("partitions");
  const bool record_may_be_lost =
      record_.cluster_id.empty() &&
      (record_.roster.contains(process.node) || record_.permit != RecoveryPermit::kNone);
  if (!hello.cluster_id().empty() && hello.cluster_id() != record_.cluster_id &&
      !record_may_be_lost) {
    const std::string ours = record_.cluster_id.empty()
                                 ? "this coordinator has no record of any cluster"
                                 : fmt::format("this is cluster {}", quote(record_.cluster_id));
    refuse(process, fmt::format("the data folder {} belongs to another cluster, {}, and {}; use "
                                "that cluster's coordinator and its data, or an empty folder",
                                quote(hello.data_dir()), quote(hello.cluster_id()), ours));
  } else if (claimed != hello.agreed().end() && claimed->second != partitions) {
    refuse(process, fmt::format("`partitions` is {} on this node and {} in the cluster, where it "
                                "cannot change; set it to {}",
                                quote(claimed->second), partitions, partitions));
  }
}

AgreedSettings Admission::prevailing_settings(const Nodes& members) const {
  std::map<AgreedSettings, std::tuple<unsigned, unsigned, bool>> support;
  for (const NodeId node : members) {
    const NodeProcess& process = *registry_.find(node);
    const AgreedSettings values = values_of(process);
    auto& [have_served, all, recorded] = support[values];
    if (process.frozen->started_view() != 0) ++have_served;
    ++all;
    recorded = values == record_.agreed;
  }
  return std::ranges::max_element(support, {}, [](const auto& entry) { return entry.second; })
      ->first;
}

bool Admission::refuse_mismatched(const Nodes& nodes, const AgreedSettings& agreed) {
  bool any = false;
  for (const NodeId node : nodes) {
    NodeProcess& process = *registry_.find(node);
    const std::string differing = difference(values_of(process), agreed);
    if (differing.empty()) continue;
    refuse(process, differing +
                        "give all nodes the same settings and plugins, and change them "
                        "only while the whole cluster is stopped");
    any = true;
  }
  return any;
}

}  // namespace tactus::coordination
