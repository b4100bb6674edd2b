#include "server/coordinator/procedure_control.h"

#include <filesystem>

#include "common/disabled_procedure.h"
#include "server/coordinator/placement.h"
#include "tactus/v1/admin.pb.h"

namespace tactus::coordination {
namespace {

std::string hash_of(const ClusterRecord& record, const std::string& plugin) {
  const auto found = record.agreed.find("plugin " + plugin);
  return found == record.agreed.end() ? std::string() : found->second;
}

// Null if the procedure may run.
const DisabledProcedure* find_disabled(const ClusterRecord& record, const std::string& name) {
  const auto found = record.disabled.find(name);
  if (found == record.disabled.end()) return nullptr;
  const DisabledProcedure& entry = found->second;
  const bool replaced = !entry.plugin.empty() && entry.hash != hash_of(record, entry.plugin);
  return replaced ? nullptr : &entry;
}

void warn(v1::ClusterStatus& status, const char* kind, NodeId node, std::string message) {
  v1::Warning& warning = *status.add_warnings();
  warning.set_kind(kind);
  warning.set_node(raw(node));
  warning.set_message(std::move(message));
}

}  // namespace

void describe_disabled(const ClusterRecord& record, control::DisabledProcedures& list) {
  list.Clear();
  list.set_revision(record.disabled_revision);
  for (const auto& [name, entry] : record.disabled) {
    if (find_disabled(record, name) == nullptr) continue;
    control::DisabledProcedure& procedure = *list.add_procedures();
    procedure.set_name(name);
    procedure.set_reason(entry.reason);
  }
}

void ProcedureControl::on_crash_report(NodeProcess& process, const control::CrashReport& report) {
  if (record_crashes(report)) return retire(process);
  if (!writer_.failed()) send_list(process.node);
}

void ProcedureControl::on_last_words(ConnectionId connection, const control::CrashReport& report) {
  record_crashes(report);
  if (writer_.failed()) return;
  control::CoordinatorMessage answer;
  describe_disabled(record_, *answer.mutable_disabled());
  channel_.send(connection, answer);
}

void ProcedureControl::on_pong(const NodeProcess& process) {
  if (process.pong.disabled_revision() != record_.disabled_revision) send_list(process.node);
  if (!is_retiring(process) || process.pong.leaving()) return;
  control::CoordinatorMessage message;
  message.mutable_retire();
  registry_.send(process.node, message);
}

Result<bool> ProcedureControl::set_enabled(const std::string& name, bool enabled) {
  if (!record_.formed() || registry_.live().empty()) {
    return Error{ErrorCode::kUnavailable, "the cluster's nodes are not running; start them first"};
  }
  if (!record_.disabled.contains(name) && !offered().contains(name)) {
    return Error{ErrorCode::kNotFound,
                 fmt::format("no plugin has a procedure {}; 'tactus procedure list' shows those "
                             "that can be disabled",
                             quote(name))};
  }
  ClusterRecord record = record_;
  if (enabled) {
    record.disabled.erase(name);
  } else {
    record.disabled[name] = {.reason = "an operator disabled it"};
  }
  if (record != record_) {
    if (!publish(std::move(record))) {
      return Error{ErrorCode::kUnavailable,
                   "the coordinator could not record the change; see its log, and try again"};
    }
    log_info("an operator has {} procedure {}", enabled ? "enabled" : "disabled", quote(name));
  }
  return std::ranges::all_of(registry_.live(), [this](NodeId node) {
    return registry_.find(node)->pong.disabled_revision() == record_.disabled_revision;
  });
}

void ProcedureControl::list(v1::ProcedureList& list) const {
  std::map<std::string, std::string> plugins = offered();
  for (const auto& [name, entry] : record_.disabled) {
    if (find_disabled(record_, name) != nullptr) plugins.emplace(name, entry.plugin);
  }
  for (const auto& [name, plugin] : plugins) {
    const DisabledProcedure* const disabled = find_disabled(record_, name);
    v1::ProcedureStatus& procedure = *list.add_procedures();
    procedure.set_name(name);
    procedure.set_module(std::filesystem::path(plugin).stem());
    procedure.set_version(1);
    procedure.set_enabled(disabled == nullptr);
    if (disabled != nullptr) procedure.set_reason(disabled->reason);
  }
}

void ProcedureControl::add_warnings(v1::ClusterStatus& status) const {
  for (const auto& [name, entry] : record_.disabled) {
    if (find_disabled(record_, name) != nullptr)
      warn(status, "procedure_disabled", NodeId{}, explain_disabled(name, entry.reason));
  }
  for (const NodeId node : registry_.live()) {
    const NodeProcess& process = *registry_.find(node);
    if (!process.pong.had_crash() || is_retiring(process)) continue;
    warn(status, "survived_crash", node,
         fmt::format("node {} runs on after a fault in a plugin, which may have damaged its "
                     "memory; restart it",
                     raw(node)));
  }
}

std::map<std::string, std::string> ProcedureControl::offered() const {
  std::map<std::string, std::string> plugins;
  for (const NodeId node : registry_.live()) {
    for (const control::Procedure& procedure : registry_.find(node)->hello.procedures())
      plugins.emplace(procedure.name(), procedure.plugin());
  }
  return plugins;
}

bool ProcedureControl::record_crashes(const control::CrashReport& report) {
  if (!record_.formed()) return false;
  ClusterRecord record = record_;
  std::map<std::string, std::string> plugins = offered();
  for (const control::DisabledProcedure& crashed : report.procedures()) {
    if (find_disabled(record, crashed.name()) != nullptr) continue;
    const std::string& plugin = plugins[crashed.name()];
    record.disabled[crashed.name()] = {crashed.reason(), plugin, hash_of(record, plugin)};
    log_error("{}", explain_disabled(crashed.name(), crashed.reason()));
  }
  return record != record_ && publish(std::move(record));
}

// The Ping asks for the Pong that shows that the node has the list.
bool ProcedureControl::publish(ClusterRecord record) {
  ++record.disabled_revision;
  if (!writer_.save(std::move(record))) return false;
  for (const NodeId node : registry_.live()) {
    send_list(node);
    registry_.ping(*registry_.find(node));
  }
  return true;
}

void ProcedureControl::send_list(NodeId node) {
  control::CoordinatorMessage message;
  describe_disabled(record_, *message.mutable_disabled());
  registry_.send(node, message);
}

void ProcedureControl::retire(const NodeProcess& process) {
  Nodes gone = record_.members;
  std::erase_if(gone, [&](NodeId node) {
    const NodeProcess* const other = registry_.find(node);
    return other != nullptr && other != &process && !other->pong.leaving() && !is_retiring(*other);
  });
  if (!can_spare(record_.placement, gone)) {
    return log_warning("node {} stays despite the crash, since the cluster needs its copies",
                       raw(process.node));
  }
  retiring_[process.node] = process.incarnation;
  on_pong(process);
}

bool ProcedureControl::is_retiring(const NodeProcess& process) const {
  const auto found = retiring_.find(process.node);
  return found != retiring_.end() && found->second == process.incarnation;
}

}  // namespace tactus::coordination
