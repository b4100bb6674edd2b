#include "server/node/session.h"

namespace tactus {
namespace {

constexpr unsigned kCallsPerTurn = 8;
constexpr size_t kRunnersPerTurn = 8;

}  // namespace

Session::Session(Parts parts)
    : parts_(std::move(parts)),
      scheduler_(parts_.core.world.clock),
      epochs_({*parts_.layout, parts_.core.gate, parts_.core.history, parts_.writer,
               parts_.endpoint, parts_.core.world.clock, parts_.core.settings.snapshot_max_age,
               parts_.core.world.chaos, /*carries_votes=*/parts_.worker == 0}),
      words_(parts_.layout->view(), parts_.layout->self(), parts_.worker, parts_.core.cluster_clock,
             parts_.core.settings.lease),
      owner_(parts_.writer, parts_.core.history, words_,
             parts_.core.world.fabric.traits().cpu_atomics),
      peers_({parts_.layout->self(), parts_.core.world.arena, parts_.endpoint,
              parts_.core.world.fabric.traits(), parts_.core.gate, epochs_, scheduler_,
              [this](NodeId peer, Reader& request, Buffer& reply) { serve(peer, request, reply); },
              [this](NodeId peer, std::string_view cause) {
                log_info("lost the connection to node {}: {}", raw(peer), cause);
                parts_.core.note_unreachable(peer);
              }}),
      site_{parts_.core.settings,
            *parts_.layout,
            parts_.core.store,
            parts_.core.history,
            parts_.writer,
            parts_.core.gate,
            epochs_,
            scheduler_,
            peers_,
            words_,
            owner_,
            parts_.random,
            parts_.core.world.chaos},
      services_(site_, parts_.core.world.clock, parts_.worker,
                parts_.core.services_in(*parts_.layout)),
      protocol_(make_protocol(site_, parts_.worker)),
      janitor_(site_, *protocol_, parts_.worker),
      rebuilder_(parts_.core, site_, parts_.worker),
      committed_(base_epoch(*parts_.layout)) {}

bool Session::poll() {
  bool progressed = parts_.endpoint.poll(peers_);
  progressed |= epochs_.poll();
  progressed |= release_committed();
  progressed |= parts_.dispatcher.poll();
  progressed |= services_.poll();
  janitor_.poll();
  wake_runners();
  progressed |= scheduler_.run();
  progressed |= ask_for_commit();
  report_drained();
  return progressed;
}

NodeCounters Session::counters() const {
  const PeerCounts& peers = peers_.counts();
  return {.commits = counts_.commits,
          .conflicts = counts_.conflicts,
          .epochs = parts_.worker == 0 ? raw(committed_) - raw(base_epoch(*parts_.layout)) : 0,
          .messages = peers.messages + epochs_.messages_sent(),
          .remote_ops = peers.remote_ops,
          .round_trips = peers.round_trips};
}

void Session::serve(NodeId peer, Reader& request, Buffer& reply) {
  const auto kind = request.fixed<RequestKind>();
  if (kind == RequestKind::kCopy) {
    rebuilder_.serve(peer, request, reply);
  } else if (kind > RequestKind::kStamp) {
    services_.serve(peer, kind, request, reply);
  } else {
    owner_.serve(kind, request, reply);
  }
}

bool Session::release_committed() {
  const Epoch committed = parts_.core.gate.committed();
  if (committed == committed_) return false;
  committed_ = committed;
  parts_.dispatcher.release(committed);
  parts_.core.history.retire(committed);
  return true;
}

// A few fibers run call after call, taking turns during each other's cache misses. More join only
// when those have to wait, which keeps their memory warm.
void Session::wake_runners() {
  if (!may_start_calls()) return;
  for (size_t wanted = std::min(kRunnersPerTurn, parts_.dispatcher.backlog()); wanted > 0;
       --wanted) {
    if (!idle_runners_.empty()) {
      scheduler_.resume(*idle_runners_.back());
      idle_runners_.pop_back();
    } else if (runners_ < parts_.core.settings.fibers) {
      ++runners_;
      scheduler_.spawn([this] { run_calls(); });
    }
  }
}

void Session::run_calls() {
  Dispatcher& dispatcher = parts_.dispatcher;
  Executor executor(site_, *protocol_, catalogue_, parts_.core.world.library, dispatcher, counts_);
  for (;; scheduler_.suspend()) {
    for (unsigned done = 0; done < kCallsPerTurn && !parts_.core.gate.draining(); ++done) {
      Call* const call = dispatcher.next();
      if (call == nullptr) break;
      executor.execute(*call);
    }
    idle_runners_.push_back(&scheduler_.current());
  }
}

// An idle worker asks at once. A busy one waits until half of its calls are done, so that the other
// half runs while the epoch commits.
bool Session::ask_for_commit() {
  const ClusterSettings& settings = parts_.core.settings;
  const Epoch open = parts_.core.gate.entered();
  const Dispatcher::Waiters* const waiters = parts_.dispatcher.waiters_of(open);
  want_due_ = kNever;
  if (waiters == nullptr || open == wanted_) return false;
  const bool has_more = may_start_calls() && parts_.dispatcher.backlog() > waiters->calls.size() &&
                        (!idle_runners_.empty() || runners_ < settings.fibers);
  const Instant due = waiters->since + (has_more ? std::max(settings.epoch_max, settings.epoch_min)
                                                 : settings.epoch_min);
  if (scheduler_.now() < due) {
    want_due_ = due;
    return false;
  }
  wanted_ = open;
  parts_.core.gate.want(open);
  return true;
}

void Session::report_drained() {
  if (drained_ || !parts_.core.gate.draining() || idle_runners_.size() < runners_ ||
      parts_.dispatcher.awaits_any())
    return;
  drained_ = true;
  parts_.core.gate.set_drained(parts_.worker, true);
}

}  // namespace tactus
