// Watches a running view for reasons to end it.
#include <utility>

#include "server/coordinator/leader.h"

namespace tactus::coordination {
namespace {

constexpr Duration kLongestDrain = std::chrono::milliseconds(200);

Nodes rebuilders_in(const Layout& layout) {
  Nodes nodes;
  for (const Copies& copies : layout) {
    for (const NodeId node : copies.rebuilding) {
      if (!has(nodes, node)) nodes.push_back(node);
    }
  }
  return nodes;
}

std::string explain(const Trouble& trouble) {
  if (trouble.broken_paths.empty()) {
    return fmt::format("no answer has come from {} for too long", name_nodes(trouble.stuck));
  }
  const auto& [from, to] = trouble.broken_paths.front();
  if (from == to) return fmt::format("node {} cannot reach itself through its card", raw(from));
  return fmt::format("node {} cannot reach node {}", raw(from), raw(to));
}

}  // namespace

void Leader::supervise() {
  raise_ceiling();
  refuse_dissenters(record_.agreed);
  if (must_resign_ || drain_end_ != kNever) return;

  if (const Nodes leaving = leavers(); !leaving.empty()) {
    if (can_spare(record_.layout, leaving)) {
      return change_gently(fmt::format("{} asked to leave", name_nodes(leaving)));
    }
    // The cluster stops either way. Without a new view they will all come back complete.
    for (const NodeId node : leaving) sessions_.dismiss(*sessions_.find(node));
    return;
  }
  if (deal_with_trouble() || !unstarted().empty()) return;

  // A new view restarts unfinished rebuilds, so other plans wait for them.
  if (const Nodes rebuilders = rebuilders_in(record_.layout); !rebuilders.empty()) {
    const auto done = [&](NodeId node) { return sessions_.find(node)->rebuilt_in == record_.view; };
    if (std::ranges::all_of(rebuilders, done)) change_gently("its rebuilds are finished");
  } else if (!placement_is_final() && !awaits_sizes_) {
    change_gently("partitions are to move");
  }
}

bool Leader::deal_with_trouble() {
  Instant onset = std::min(trouble_noticed_, now_);
  const Trouble trouble = find_trouble(onset);
  if (!trouble.any()) {
    trouble_noticed_ = kNever;
    return false;
  }
  trouble_noticed_ = std::min(trouble_noticed_, now_);
  if (now_ - trouble_noticed_ >= quarantine_.delay_for(onset)) {
    quarantine_.remedy(trouble, record_.layout, onset, now_);
    freeze(explain(trouble));
  }
  return true;
}

// Moves `onset` back to when the stuck nodes began to owe their answers.
Trouble Leader::find_trouble(Instant& onset) {
  Trouble trouble;
  for (const NodeId node : record_.members) {
    const control::Pong& pong = sessions_.find(node)->pong;
    if (ViewNumber{pong.view()} != record_.view) continue;
    // A node that takes its own locks through its card can lose the path to itself.
    for (const NodeId peer : record_.members) {
      if (std::ranges::count(pong.unreachable(), raw(peer)) != 0) {
        trouble.broken_paths.emplace_back(node, peer);
      }
    }
  }
  const Nodes late = unstarted();
  const Instant since =
      std::max(late.empty() ? epochs_->waiting_since() : phase_began_, last_long_stall_);
  if (since < now_ - quarantine_.patience()) {
    trouble.stuck = late.empty() ? epochs_->laggards() : late;
    onset = std::min(onset, since);
  }
  return trouble;
}

Nodes Leader::leavers() {
  Nodes nodes = sessions_.live();
  std::erase_if(nodes, [&](NodeId node) { return !sessions_.find(node)->pong.leaving(); });
  return nodes;
}

Nodes Leader::unstarted() {
  Nodes nodes = record_.members;
  std::erase_if(nodes, [&](NodeId node) {
    const Session* session = sessions_.find(node);
    return session != nullptr && ViewNumber{session->pong.view()} == record_.view;
  });
  return nodes;
}

bool Leader::may_join(const Session& session) const {
  return is_frozen(session) && !quarantine_.confined(session.node, now_);
}

Census Leader::take_census(Nodes present) {
  // Long enough for a restart, which spares the survivors from making copies only to drop them.
  const Duration rebuild_delay = settings_.cluster.failure_timeout * 3 / 2;
  Census census{.replicas = settings_.cluster.replicas, .present = std::move(present)};
  for (const auto& [node, enrolment] : record_.roster) {
    if (enrolment.removing) continue;
    census.roster.push_back(node);
    if (has(census.present, node)) {
      absent_since_.erase(node);
    } else if (now_ - absent_since_.try_emplace(node, now_).first->second < rebuild_delay) {
      census.awaited.push_back(node);
    }
  }
  return census;
}

// Empty unless every partition has been measured on some complete copy.
std::vector<uint64_t> Leader::measured_bytes(const Layout& held) {
  std::vector<uint64_t> all;
  for (const Copies& copies : held) {
    std::optional<uint64_t> most;
    for (const NodeId node : copies.complete) {
      const Session& session = *sessions_.find(node);
      const auto& sizes = session.pong.partition_bytes();
      if (const auto found = sizes.find(static_cast<uint32_t>(all.size())); found != sizes.end()) {
        most = std::max(most.value_or(0), found->second);
      } else if (session.hello.memory_limit() == 0) {
        most = most.value_or(0);  // It will never say.
      }
    }
    if (!most) return {};
    all.push_back(*most);
  }
  return all;
}

// Has the nodes measure their copies for as long as plans depend on that.
Plan Leader::plan_from(const Layout& held, Nodes present) {
  Census census = take_census(std::move(present));
  census.bytes = measured_bytes(held);
  for (const NodeId node : census.present) {
    const uint64_t limit = sessions_.find(node)->hello.memory_limit();
    if (limit != 0) census.memory_limits[node] = limit;
  }
  Plan plan = next_plan(held, census);
  sessions_.ask_for_sizes(plan.needs_sizes);
  awaits_sizes_ = plan.needs_sizes && census.bytes.empty();
  if (!awaits_sizes_ && std::exchange(cramped_, plan.cramped) != plan.cramped &&
      !cramped_.empty()) {
    log_warning("{}", explain_cramped());
  }
  return plan;
}

std::string Leader::explain_cramped() const {
  return fmt::format("no room for more copies on {}; raise memory_limit, delete rows or add a node",
                     name_nodes(cramped_));
}

bool Leader::placement_is_final() {
  Nodes present;
  for (const auto& [node, enrolment] : record_.roster) {
    const Session* session = sessions_.find(node);
    if (is_member(node) || (session != nullptr && may_join(*session))) present.push_back(node);
  }
  const Plan plan = plan_from(record_.layout, std::move(present));
  return !awaits_sizes_ && plan.members == record_.members && plan.layout == record_.layout;
}

// Lets the running transactions finish first, so that the change aborts no epoch.
void Leader::change_gently(std::string_view why) {
  log_info("ending view {}: {}", raw(record_.view), why);
  drain_end_ = now_ + kLongestDrain;
  epochs_->drain(now_);
}

void Leader::raise_ceiling() {
  const uint64_t committed = raw(epochs_->committed());
  if (committed + kEpochHeadroom / 2 < raw(record_.ceiling)) return;
  Record record = record_;
  record.ceiling = Epoch{committed + kEpochHeadroom};
  save(std::move(record));
}

}  // namespace tactus::coordination
