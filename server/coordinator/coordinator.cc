#include "server/coordinator/coordinator.h"

#include <utility>

#include "server/coordinator/leader.h"
#include "tactus/v1/admin.pb.h"

namespace tactus {
namespace {

constexpr int kMostEventsPerPoll = 1024;
constexpr Duration kCampaignPause = std::chrono::milliseconds(200);

Result<NodeId> checked_id(uint32_t node) {
  if (node >= 1 && node <= kMaxNodeId) return static_cast<NodeId>(node);
  return Error{ErrorCode::kInvalidArgument,
               fmt::format("there is no node {}; ids run from 1 to {}", node, kMaxNodeId)};
}

Result<coordination::ClusterRecord> checked_record(std::string_view bytes, unsigned partitions) {
  TACTUS_TRY_ASSIGN(coordination::ClusterRecord record, coordination::decode_record(bytes));
  if (!record.formed() || record.placement.size() == partitions + 1) return record;
  return Error{ErrorCode::kInvalidArgument,
               fmt::format("`partitions` is {}, but the cluster was formed with {}; set it back, "
                           "or restore a backup into a new cluster",
                           partitions, record.placement.size() - 1)};
}

}  // namespace

Coordinator::Coordinator(Settings settings, const CoordinatorEnvironment& environment)
    : settings_(std::move(settings)), environment_(environment) {}

Coordinator::~Coordinator() = default;

bool Coordinator::poll() {
  const Instant now = environment_.clock.now();
  const bool was_due = now >= due();
  follow_term(now);
  if (leader_) leader_->resume(now);
  const bool received = receive_all();
  if (leader_ && !leader_->must_resign()) leader_->tick();
  if (leader_ && leader_->must_resign()) step_down();
  return received || was_due;
}

void Coordinator::follow_term(Instant now) {
  next_term_check_ = now + settings_.cluster.heartbeat;
  if (failure_ || now < next_campaign_) return;
  const uint64_t term = environment_.store.term();
  if (leader_ && (leader_->term() != term || leader_->must_resign())) return step_down();
  if (leader_ || term == 0) return;
  if (const Result<void> taken = start_term(term); !taken.ok()) {
    if (!failure_) log_error("cannot lead: {}", taken.error().message);
    step_down();
  }
}

Result<void> Coordinator::start_term(uint64_t term) {
  TACTUS_TRY_ASSIGN(const std::string bytes, environment_.store.load());
  Result<coordination::ClusterRecord> record = checked_record(bytes, settings_.cluster.partitions);
  if (!record.ok()) return failure_.emplace(record.error());
  log_info("leading in term {}, from view {}", term, raw(record->view));
  leader_ = std::make_unique<coordination::Leader>(settings_, environment_, term,
                                                   std::move(record).value());
  return {};
}

void Coordinator::step_down() {
  if (leader_) {
    log_warning("term {} has ended", leader_->term());
    leader_->close_connections();
    leader_.reset();
  }
  environment_.store.resign();
  next_campaign_ = environment_.clock.now() +
                   shrinkable(environment_.chaos, "coordinator.campaign_pause", kCampaignPause);
}

bool Coordinator::receive_all() {
  ConnectionId connection{};
  control::NodeMessage message;
  int events = 0;
  const int most =
      shrinkable(environment_.chaos, "coordinator.events_per_poll", kMostEventsPerPoll);
  for (; events < most && !(leader_ && leader_->must_resign()); ++events) {
    const NodeChannel::Event event = environment_.channel.receive(connection, message);
    if (event == NodeChannel::Event::kNothing) break;
    if (!leader_) {
      environment_.channel.close(connection);
    } else if (event == NodeChannel::Event::kClosed) {
      leader_->on_closed(connection);
    } else {
      leader_->on_message(connection, message);
    }
  }
  return events > 0;
}

Instant Coordinator::due() const { return leader_ ? leader_->due() : next_term_check_; }

void Coordinator::sleep() { environment_.channel.wait(due() - environment_.clock.now()); }

void Coordinator::wake() { environment_.channel.wake(); }

Result<v1::ProcedureList> Coordinator::procedures() {
  if (!leader_) return not_leading();
  v1::ProcedureList list;
  leader_->procedures().list(list);
  return list;
}

Result<bool> Coordinator::set_procedure_enabled(const std::string& name, bool enabled) {
  return leader_ ? leader_->procedures().set_enabled(name, enabled) : not_leading();
}

v1::ClusterStatus Coordinator::status() {
  v1::ClusterStatus status;
  if (leader_) {
    leader_->describe(status);
  } else {
    status.set_problem(not_leading().message);
  }
  for (const CoordinatorPresence& presence : environment_.store.coordinators()) {
    v1::CoordinatorStatus& described = *status.add_coordinators();
    described.set_address(presence.address);
    described.set_pid(presence.pid);
    described.set_leader(presence.leader);
  }
  return status;
}

Result<void> Coordinator::add_node(uint32_t node) {
  TACTUS_TRY_ASSIGN(const NodeId id, checked_id(node));
  return leader_ ? leader_->add_node(id) : not_leading();
}

Result<void> Coordinator::remove_node(uint32_t node) {
  TACTUS_TRY_ASSIGN(const NodeId id, checked_id(node));
  return leader_ ? leader_->remove_node(id) : not_leading();
}

Result<std::vector<size_t>> Coordinator::abandon_node(uint32_t node) {
  TACTUS_TRY_ASSIGN(const NodeId id, checked_id(node));
  return leader_ ? leader_->abandon_node(id) : not_leading();
}

Result<bool> Coordinator::recover(bool accept_loss) {
  return leader_ ? leader_->recover(accept_loss) : not_leading();
}

Error Coordinator::not_leading() {
  for (const CoordinatorPresence& presence : environment_.store.coordinators()) {
    if (!presence.leader) continue;
    return {ErrorCode::kUnavailable,
            fmt::format("this coordinator does not lead; ask the one at {}", presence.address)};
  }
  return {ErrorCode::kUnavailable,
          "no coordinator leads; if that lasts, check that they can reach their metadata store"};
}

}  // namespace tactus
