#include "server/node/view_worker.h"

#include "server/txn/row_requests.h"

namespace tactus {
namespace {

constexpr unsigned kCallsPerTurn = 8;
constexpr size_t kRunnersPerTurn = 8;
constexpr Duration kSweepInterval = std::chrono::milliseconds(250);
constexpr size_t kMaxEpochBytes = size_t{16} << 20;

// A write is held in several places at once, and two epochs are in progress.
size_t max_epoch_bytes(const NodeState& node) {
  constexpr size_t kCopiesHeld = 4;
  return std::min(kMaxEpochBytes,
                  allowance::epochs(node.memory.limit()) / kCopiesHeld / node.workers.size());
}

}  // namespace

ViewWorker::ViewWorker(Parts parts)
    : parts_(std::move(parts)),
      scheduler_(parts_.node.world.clock),
      epochs_({.view = *parts_.view,
               .gate = parts_.node.gate,
               .versions = parts_.node.versions,
               .writer = parts_.writer,
               .endpoint = parts_.endpoint,
               .clock = parts_.node.world.clock,
               .snapshot_max_age = parts_.node.settings.snapshot_max_age,
               .chaos = parts_.node.world.chaos,
               .max_bytes = max_epoch_bytes(parts_.node),
               .replicates_operations =
                   parts_.node.settings.replication == ReplicationKind::kOperations,
               .carries_votes = parts_.number == 0}),
      lock_words_(parts_.view->number(), parts_.view->self(), parts_.number,
                  parts_.node.cluster_clock, parts_.node.world.chaos),
      rows_(parts_.writer, parts_.node.versions, lock_words_,
            parts_.node.world.fabric.traits().cpu_atomics, parts_.node.world.chaos),
      peers_({parts_.view->self(), parts_.node.world.arena, parts_.endpoint,
              parts_.node.world.fabric.traits(), parts_.node.gate, epochs_, scheduler_,
              [this](NodeId peer, std::string_view cause) {
                log_info("lost the connection to node {}: {}", raw(peer), cause);
                parts_.node.note_unreachable(peer);
              },
              parts_.node.world.chaos}),
      context_{*parts_.view,         parts_.node.gate, epochs_,
               parts_.node.versions, parts_.writer,    rows_,
               lock_words_,          peers_,           scheduler_,
               parts_.node.memory,   parts_.random,    parts_.node.world.chaos},
      node_protocol_(parts_.node.protocol_in(*parts_.view)),
      protocol_(node_protocol_->for_worker(context_, parts_.number)),
      garbage_collector_(context_, parts_.node.store, /*collects_tables=*/parts_.number == 0),
      outcome_expiry_(context_, parts_.number, *protocol_, parts_.node.settings.client_expiry,
                      parts_.dispatcher.outcomes()),
      rebuilder_(parts_.node, context_, parts_.number),
      committed_(parts_.view->base_epoch()) {
  add_row_handlers(context_);
  if (parts_.number == 0) compactor_.emplace(context_, parts_.node.store);
  scheduler_.spawn([this] { sweep_periodically(); });
}

bool ViewWorker::poll() {
  bool progressed = parts_.endpoint.poll(peers_);
  progressed |= epochs_.poll();
  progressed |= release_committed();
  progressed |= parts_.dispatcher.poll();
  progressed |= protocol_->poll();
  garbage_collector_.poll();
  outcome_expiry_.poll();
  wake_runners();
  progressed |= scheduler_.run();
  progressed |= ask_for_commit();
  report_drained();
  return progressed;
}

NodeCounters ViewWorker::counters() const {
  const PeerCounts& peers = peers_.counts();
  return {.commits = counts_.commits,
          .conflicts = counts_.conflicts,
          .epochs = parts_.number == 0 ? raw(committed_) - raw(parts_.view->base_epoch()) : 0,
          .messages = peers.messages + epochs_.messages_sent(),
          .remote_ops = peers.remote_ops,
          .round_trips = peers.round_trips};
}

void ViewWorker::sweep_periodically() {
  for (;;) {
    scheduler_.sleep(shrinkable(parts_.node.world.chaos, "node.sweep_interval", kSweepInterval));
    garbage_collector_.sweep();
  }
}

bool ViewWorker::release_committed() {
  const Epoch committed = parts_.node.gate.committed();
  if (committed == committed_) return false;
  committed_ = committed;
  parts_.dispatcher.release(committed);
  parts_.node.versions.retire(committed);
  parts_.writer.report_misfits();
  context_.credit.settle(committed);
  parts_.node.memory.limit_history();
  return true;
}

// A few runners take call after call, and take turns during each other's cache misses. More join
// only when those have to wait, so that few stacks and transactions compete for the CPU's cache.
void ViewWorker::wake_runners() {
  if (!may_start_calls()) return;
  for (size_t wanted = std::min(kRunnersPerTurn, parts_.dispatcher.backlog()); wanted > 0;
       --wanted) {
    if (!idle_runners_.empty()) {
      scheduler_.resume(*idle_runners_.back());
      idle_runners_.pop_back();
    } else if (may_add_runner()) {
      ++runners_;
      scheduler_.spawn([this] { run_calls(); });
    }
  }
}

void ViewWorker::run_calls() {
  Dispatcher& dispatcher = parts_.dispatcher;
  Executor executor(context_, *protocol_, catalogue_, parts_.node.world.procedures, dispatcher,
                    counts_);
  const unsigned calls_per_turn =
      shrinkable(parts_.node.world.chaos, "node.calls_per_turn", kCallsPerTurn);
  for (;; scheduler_.suspend()) {
    for (unsigned done = 0;
         done < calls_per_turn && !parts_.node.gate.draining() && !epochs_.is_epoch_full();
         ++done) {
      Call* const call = dispatcher.next();
      if (call == nullptr) break;
      executor.execute(*call);
    }
    idle_runners_.push_back(&scheduler_.current());
  }
}

// Asks for the open epoch to commit. An idle worker asks at once. A busy one waits until half of
// its calls are done, so that the other half runs while the epoch commits.
bool ViewWorker::ask_for_commit() {
  const ClusterSettings& settings = parts_.node.settings;
  const Epoch open = parts_.node.gate.entered();
  const Dispatcher::Waiters* const waiters = parts_.dispatcher.waiters_of(open);
  want_due_ = kNever;
  if (waiters == nullptr || open == wanted_) return false;
  const bool has_more = may_start_calls() && parts_.dispatcher.backlog() > waiters->calls.size() &&
                        (!idle_runners_.empty() || may_add_runner());
  const Instant due = waiters->since + (has_more ? std::max(settings.epoch_max, settings.epoch_min)
                                                 : settings.epoch_min);
  if (scheduler_.now() < due) {
    want_due_ = due;
    return false;
  }
  wanted_ = open;
  parts_.node.gate.want(open);
  return true;
}

void ViewWorker::report_drained() {
  if (drained_ || !parts_.node.gate.draining() || idle_runners_.size() < runners_ ||
      parts_.dispatcher.awaits_any())
    return;
  drained_ = true;
  parts_.node.gate.set_drained(parts_.number, true);
}

}  // namespace tactus
