// Decides which nodes belong to the cluster, and turns away those that do not.
#pragma once

#include <string>

#include "common/settings.h"
#include "server/coordinator/node_registry.h"
#include "server/coordinator/record_writer.h"

namespace tactus::coordination {

class Admission {
 public:
  Admission(const Settings& settings, RecordWriter& writer, NodeRegistry& registry)
      : settings_(settings), writer_(writer), record_(writer.record()), registry_(registry) {}

  // An operator's changes to the roster. They return once the change is recorded; partitions move
  // in later views.
  Result<void> add_node(NodeId node);
  Result<void> remove_node(NodeId node);

  // Removes a member of a frozen view at once, and gives up the partitions of which it had the last
  // copy. Returns those.
  Result<std::vector<size_t>> abandon_node(NodeId node);

  // Refuses a process whose data folder is another cluster's, or whose `partitions` differs. While
  // there is no record, the configured nodes may be of a cluster whose record was lost, and stay.
  void check_identity(NodeProcess& process);

  // The settings that a view of `members`, which are live and frozen, should agree on. Settings and
  // plugins may change while the whole cluster is stopped, so the members vote: processes that have
  // already served outvote new ones, and a tie goes to the settings on record.
  AgreedSettings prevailing_settings(const Nodes& members) const;

  // Refuses those of the live `nodes` whose settings differ from `agreed`, and returns whether
  // there were any.
  bool refuse_mismatched(const Nodes& nodes, const AgreedSettings& agreed);

 private:
  void refuse(NodeProcess& process, const std::string& reason);
  Result<void> save_roster(ClusterRecord record);

  const Settings& settings_;
  RecordWriter& writer_;
  const ClusterRecord& record_;
  NodeRegistry& registry_;
};

}  // namespace tactus::coordination
