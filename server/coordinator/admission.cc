// Turns away nodes that do not belong with the others.
#include <set>
#include <tuple>

#include "server/coordinator/leader.h"

namespace tactus::coordination {
namespace {

Agreed values_of(const Session& session) {
  return {session.hello.agreed().begin(), session.hello.agreed().end()};
}

std::string shown(const Agreed& values, const std::string& name) {
  const auto found = values.find(name);
  return found == values.end() ? "missing" : quote(found->second);
}

// Empty if there is none.
std::string difference(const Agreed& own, const Agreed& cluster) {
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

// A refused node exits, so a coordinator that is deposed and does not know it must refuse nobody.
// Writing the record proves the term.
void Leader::refuse(Session& session, const std::string& reason) {
  if (save(record_)) sessions_.refuse(session, reason);
}

void Leader::check_identity(Session& session) {
  const control::Hello& hello = session.hello;
  const std::string partitions = std::to_string(settings_.cluster.partitions);
  const auto claimed = hello.agreed().find("partitions");
  if (!hello.cluster_id().empty() && hello.cluster_id() != record_.cluster_id) {
    const std::string ours = record_.cluster_id.empty()
                                 ? "this coordinator has no record of any cluster"
                                 : fmt::format("this is cluster {}", quote(record_.cluster_id));
    refuse(session, fmt::format("the data folder {} belongs to another cluster, {}, and {}; use "
                                "that cluster's coordinator and its data, or an empty folder",
                                quote(hello.data_dir()), quote(hello.cluster_id()), ours));
  } else if (claimed != hello.agreed().end() && claimed->second != partitions) {
    refuse(session, fmt::format("`partitions` is {} on this node and {} in the cluster, where it "
                                "cannot change; set it to {}",
                                quote(claimed->second), partitions, partitions));
  }
}

// Settings and plugins may change while the whole cluster is stopped. Processes that have already
// served outvote new ones, and a tie goes to what is on record.
Agreed Leader::prevailing_values(const Nodes& voters) {
  std::map<Agreed, std::tuple<unsigned, unsigned, bool>> support;
  for (const NodeId node : voters) {
    const Session& session = *sessions_.find(node);
    const Agreed values = values_of(session);
    auto& [veterans, all, recorded] = support[values];
    if (session.frozen->started_view() != 0) ++veterans;
    ++all;
    recorded = values == record_.agreed;
  }
  return std::ranges::max_element(support, {}, [](const auto& entry) { return entry.second; })
      ->first;
}

bool Leader::refuse_dissenters(const Agreed& agreed) {
  bool any = false;
  for (const NodeId node : sessions_.live()) {
    Session& session = *sessions_.find(node);
    if (phase_ != Phase::kFreezing && is_member(node)) continue;
    const std::string differing = difference(values_of(session), agreed);
    if (differing.empty()) continue;
    refuse(session, differing +
                        "give all nodes the same settings and plugins, and change them "
                        "only while the whole cluster is stopped");
    any = true;
  }
  return any;
}

}  // namespace tactus::coordination
