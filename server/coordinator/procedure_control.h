// Which procedures are disabled, and which node ends when one crashes.
#pragma once

#include <map>
#include <string>

#include "server/coordinator/node_registry.h"
#include "server/coordinator/record_writer.h"

namespace tactus::v1 {
class ClusterStatus;
class ProcedureList;
}  // namespace tactus::v1

namespace tactus::coordination {

// The list that nodes are sent. It leaves out a procedure whose plugin has changed since it
// crashed.
void describe_disabled(const ClusterRecord& record, control::DisabledProcedures& list);

// A node outlives a procedure's crash, disables the procedure for itself, and reports it. The first
// report is recorded and passed on to every node. Its sender's memory may be damaged, so it is told
// to leave, if the cluster can spare it. Nodes that ran the procedure at the same moment stay, or
// one mistake could take all the copies of a partition away.
class ProcedureControl {
 public:
  ProcedureControl(RecordWriter& writer, NodeRegistry& registry, NodeChannel& channel)
      : writer_(writer), record_(writer.record()), registry_(registry), channel_(channel) {}

  void on_crash_report(NodeProcess& process, const control::CrashReport& report);
  void on_last_words(ConnectionId connection, const control::CrashReport& report);

  // Repeats whatever the node has missed.
  void on_pong(const NodeProcess& process);

  // An operator's order, which no new version of the plugin lifts. Returns whether every live node
  // has heard of it.
  Result<bool> set_enabled(const std::string& name, bool enabled);

  void list(v1::ProcedureList& list) const;
  void add_warnings(v1::ClusterStatus& status) const;

 private:
  // The plugin of each procedure that some live node has, by the procedure's name.
  std::map<std::string, std::string> offered() const;

  // Returns whether it has recorded any that was not disabled yet.
  bool record_crashes(const control::CrashReport& report);
  bool publish(ClusterRecord record);
  void send_list(NodeId node);
  void retire(const NodeProcess& process);
  bool is_retiring(const NodeProcess& process) const;

  RecordWriter& writer_;
  const ClusterRecord& record_;
  NodeRegistry& registry_;
  NodeChannel& channel_;
  std::map<NodeId, uint64_t> retiring_;  // The incarnations that have been told to leave.
};

}  // namespace tactus::coordination
