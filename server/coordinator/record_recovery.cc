#include "server/coordinator/record_recovery.h"

#include <utility>

#include "common/log.h"
#include "server/coordinator/epoch_space.h"

namespace tactus::coordination {
namespace {

// Epochs without writes leave nothing in a folder, and clients may still hold their numbers. So a
// rebuilt record skips as many as a cluster uses in days.
constexpr uint64_t kEpochsSkipped = uint64_t{1} << 32;

template <typename... Args>
Error obstacle(fmt::format_string<Args...> format, Args&&... args) {
  return {ErrorCode::kUnavailable, fmt::format(format, std::forward<Args>(args)...)};
}

Epoch last_prepared(const NodeProcess& process) {
  return Epoch{
      std::max(process.hello.folder().prepared(), process.frozen ? process.frozen->prepared() : 0)};
}

}  // namespace

bool RecordRecovery::is_ahead(const NodeProcess& process) const {
  if (record_.cluster_id.empty()) return !process.hello.cluster_id().empty();
  return ViewNumber{process.hello.folder().stored_view()} > record_.view ||
         last_prepared(process) >= record_.ceiling;
}

Nodes RecordRecovery::nodes_ahead() const {
  Nodes nodes = registry_.live();
  std::erase_if(nodes, [&](NodeId node) { return !is_ahead(*registry_.find(node)); });
  return nodes;
}

Result<bool> RecordRecovery::permit(bool accept_loss) {
  if (!record_.cluster_id.empty() && record_.permit == RecoveryPermit::kNone &&
      nodes_ahead().empty()) {
    return false;
  }
  ClusterRecord record = record_;
  record.permit = accept_loss ? RecoveryPermit::kAcceptsLoss : RecoveryPermit::kGiven;
  if (!writer_.save(std::move(record))) {
    return obstacle("the coordinator could not record the change; see its log, and try again");
  }
  log_info("an operator has asked for the record to be rebuilt from the nodes' folders");
  waiting_because_.clear();
  return true;
}

RecordRecovery::Verdict RecordRecovery::review() {
  const Nodes ahead = nodes_ahead();
  if (ahead.empty()) {
    waiting_because_.clear();
    if (record_.permit == RecoveryPermit::kNone) return Verdict::kWhole;
    // A node that has come late may be the first to show that the view had started.
    ClusterRecord record = record_;
    return note_start(record) ? save(std::move(record)) : Verdict::kWhole;
  }
  if (record_.permit == RecoveryPermit::kNone) {
    const std::string fault =
        record_.cluster_id.empty()
            ? "the coordinator has no record of the cluster that wrote"
            : fmt::format("the coordinator's record, at view {}, is older than", raw(record_.view));
    return wait_because(fmt::format(
        "{} the data of {}; give the coordinator its latest data or, if that is lost, {}", fault,
        name_nodes(ahead), advice_.recover()));
  }

  Result<ClusterRecord> latest = latest_record(ahead);
  if (!latest.ok()) return wait_because(latest.error().message);
  if (const Result<void> checked = check_is_latest(*latest); !checked.ok())
    return wait_because(checked.error().message);
  ClusterRecord record = std::move(latest).value();
  ++record.recoveries;
  record.permit = record_.permit;
  note_start(record);
  const Epoch highest = std::max(record.ceiling, next(highest_epoch()));
  record.ceiling = Epoch{raw(highest) + std::min(kEpochsSkipped, epochs_left(highest) / 2)};
  log_info("rebuilt the record of cluster {}, at view {}, from the nodes' folders",
           quote(record.cluster_id), raw(record.view));
  reach(chaos_, "coordinator.record_rebuilt");
  return save(std::move(record));
}

Result<ClusterRecord> RecordRecovery::latest_record(const Nodes& ahead) const {
  ClusterRecord latest = record_;
  const control::Hello& first = registry_.find(ahead.front())->hello;
  for (const NodeId node : ahead) {
    const control::Hello& hello = registry_.find(node)->hello;
    if (hello.cluster_id() != first.cluster_id()) {
      return obstacle("the data of {} is from different clusters; stop the one that is a stranger",
                      name_nodes({ahead.front(), node}));
    }
    Result<ClusterRecord> stored = decode_record(hello.folder().record());
    if (!stored.ok()) return obstacle("on node {}, {}", raw(node), stored.error().message);
    if (stored->view > latest.view) latest = std::move(stored).value();
  }
  for (const NodeId node : ahead) {
    const ViewNumber view{registry_.find(node)->hello.folder().stored_view()};
    if (latest.cluster_id.empty() || view > latest.view) {
      return obstacle(
          "no node that is running has a copy of the record of view {}, which node {} has been in; "
          "start the other nodes. Folders that only an earlier release has used have none",
          raw(view), raw(node));
    }
  }
  if (latest.placement.size() != settings_.partitions + size_t{1}) {
    return obstacle("`partitions` is {}, but the cluster was formed with {}; set it back",
                    settings_.partitions, latest.placement.size() - 1);
  }
  return latest;
}

// A later view can have started only with a copy of every partition from this one's members, and
// each of its members has stored it.
Result<void> RecordRecovery::check_is_latest(const ClusterRecord& record) const {
  if (record_.permit == RecoveryPermit::kAcceptsLoss) return {};
  Nodes unseen = record.members;
  std::erase_if(unseen, [&](NodeId node) {
    const NodeProcess* process = registry_.find(node);
    const auto entry = record.roster.find(node);
    return process != nullptr && entry != record.roster.end() &&
           entry->second.disk_id == process->hello.disk_id();
  });
  const auto is_unseen = [&](NodeId node) { return has(unseen, node); };
  if (!std::ranges::all_of(record.placement, [&](const Copies& copies) {
        return std::ranges::any_of(copies.complete, is_unseen) ||
               std::ranges::any_of(copies.rebuilding, is_unseen);
      })) {
    return {};
  }
  return obstacle(
      "{} may have gone on without the others; start what is missing with its latest data folder "
      "or, if that is lost, {}",
      name_nodes(unseen), advice_.recover(/*accept_loss=*/true));
}

// Marks the record's view as started if any node has run it, and says whether that is a change. If
// no node shows that, the view has committed no write, and may pass for one that never started.
bool RecordRecovery::note_start(ClusterRecord& record) const {
  if (record.started_view == record.view) return false;
  const auto has_run = [&](NodeId node) {
    const NodeProcess& process = *registry_.find(node);
    return ViewNumber{process.hello.folder().started_view()} == record.view ||
           last_prepared(process) >= record.cuts.back().next;
  };
  if (std::ranges::none_of(registry_.live(), has_run)) return false;
  record.mark_started();
  return true;
}

Epoch RecordRecovery::highest_epoch() const {
  Epoch highest{};
  for (const NodeId node : registry_.live()) {
    const NodeProcess& process = *registry_.find(node);
    highest = std::max({highest, last_prepared(process), Epoch{process.hello.folder().entered()}});
  }
  return highest;
}

RecordRecovery::Verdict RecordRecovery::save(ClusterRecord record) {
  waiting_because_.clear();
  if (!writer_.save(std::move(record))) return Verdict::kWaiting;
  registry_.set_term(announced_term(record_, writer_.term()));
  return Verdict::kRebuilt;
}

RecordRecovery::Verdict RecordRecovery::wait_because(std::string problem) {
  if (problem != waiting_because_) log_warning("not serving: {}", problem);
  waiting_because_ = std::move(problem);
  return Verdict::kWaiting;
}

}  // namespace tactus::coordination
