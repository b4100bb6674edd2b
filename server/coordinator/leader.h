// What a coordinator does during one term. Nothing but the record outlives it.
#pragma once

#include <map>
#include <optional>
#include <string>

#include "server/coordinator/coordinator.h"
#include "server/coordinator/cut.h"
#include "server/coordinator/epoch_commit.h"
#include "server/coordinator/placement.h"
#include "server/coordinator/quarantine.h"
#include "server/coordinator/resend.h"
#include "server/coordinator/sessions.h"

namespace tactus::v1 {
class NodeStatus;
}

namespace tactus::coordination {

// How far the recorded ceiling runs ahead of the epochs.
inline constexpr uint64_t kEpochHeadroom = uint64_t{1} << 20;

// Every change is a new view: freeze, decide and record, install, start. A failure on the way goes
// back to freezing, which is also where a term begins.
class Leader {
 public:
  Leader(const Settings& settings, const CoordinatorEnvironment& environment, uint64_t term,
         Record record);

  uint64_t term() const { return term_; }

  // A write has failed, so the record may not be what this believes. Call only abdicate() then.
  bool must_resign() const { return must_resign_; }
  void abdicate() { sessions_.close_all(); }

  // One round is resume(), then whatever has arrived, then tick().
  void resume(Instant now);
  void on_message(ConnectionId connection, const control::NodeMessage& message);
  void on_closed(ConnectionId connection);
  void tick();
  Instant due() const;

  void describe(v1::ClusterStatus& status);
  Result<void> add_node(NodeId node);
  Result<void> remove_node(NodeId node);

 private:
  enum class Phase { kFreezing, kInstalling, kAwaitingLeases, kRunning };

  // leader.cc: messages, and the record.
  void on_hello(ConnectionId connection, const control::NodeMessage& message);
  void on_pong(Session& session);
  void absorb_losses();
  void enter(Phase phase);
  void prompt_all();
  bool prompt(Session& session);
  bool save(Record record);
  Result<void> save_wish(Record record);
  bool is_member(NodeId node) const { return has(record_.members, node); }
  bool is_frozen(const Session& session) const;
  bool is_stalled(const Session& session, Duration patience) const;

  // admission.cc: who may not join.
  void refuse(Session& session, const std::string& reason);
  void check_identity(Session& session);
  Agreed prevailing_values(const Nodes& voters);
  bool refuse_dissenters(const Agreed& agreed);

  // view_change.cc
  void freeze(std::string_view why);
  void try_to_decide();
  bool awaits_freezing(const Nodes& expected);
  Reports gather_reports();
  std::optional<Plan> plan_first_view(const Reports& reports);
  std::optional<Plan> plan_next_view(const Reports& reports, Epoch& cut);
  bool awaits_absentees(const Reports& reports, const Verdict& verdict);
  void record_view(Plan plan, Epoch cut, Agreed agreed);
  void on_ready(Session& session, const control::Ready& ready);
  void watch_installs();
  void start();
  Duration lease_wait() const;

  // supervision.cc: when a running view has to change.
  void supervise();
  bool deal_with_trouble();
  Trouble find_trouble(Instant& onset);
  Nodes leavers();
  Nodes unstarted();
  bool may_join(const Session& session) const;
  Census take_census(Nodes present);
  std::vector<uint64_t> measured_bytes(const Layout& held);
  Plan plan_from(const Layout& held, Nodes present);
  bool placement_is_final();
  std::string explain_cramped() const;
  void change_gently(std::string_view why);
  void raise_ceiling();

  // status.cc
  void wait_because(std::string problem);
  std::string explain_missing(const Verdict& verdict, const Reports& reports) const;
  std::string problem();
  void describe_node(NodeId node, v1::NodeStatus& status);
  std::string_view state_of(const Session& session) const;

  const Settings& settings_;
  const CoordinatorEnvironment& environment_;
  const uint64_t term_;
  Record record_;
  Sessions sessions_;
  Quarantine quarantine_;
  bool must_resign_ = false;

  Instant now_;
  Phase phase_ = Phase::kFreezing;
  Instant phase_began_;
  Instant last_long_stall_;  // Of this coordinator. Nobody's answer was due before it.
  Instant next_review_;      // Of whatever the phase is waiting for.
  ResendTimer resend_;
  std::map<NodeId, Instant> absent_since_;
  bool awaits_sizes_ = false;  // The latest plan does.
  Nodes cramped_;              // As of the latest plan that did not.

  // While freezing.
  Epoch seen_committed_{};
  Instant grace_end_;  // Absent members are waited for until then.
  bool lacked_copies_ = false;
  std::string waiting_because_;
  bool wait_logged_ = false;

  // From the decision on.
  control::CoordinatorMessage install_;
  control::CoordinatorMessage start_;  // Gathers the cards.
  Instant leases_end_{};

  // While running.
  std::optional<EpochCommit> epochs_;
  Instant drain_end_ = kNever;
  Instant trouble_noticed_ = kNever;
};

}  // namespace tactus::coordination
