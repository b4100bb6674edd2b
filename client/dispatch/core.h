// Takes each call to the primary of its home and brings back its outcome, through broken streams
// and failovers, by its deadline. It has no thread and never waits, so the simulator runs it too.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <optional>
#include <utility>
#include <vector>

#include "client/dispatch/cluster_map.h"
#include "client/dispatch/pending_call.h"
#include "client/dispatch/silence_watch.h"
#include "client/interactive/caller.h"
#include "client/rpc/node_streams.h"
#include "common/chaos.h"

namespace tactus {

struct Request {
  wire::CallKind kind = wire::CallKind::kRun;
  std::string_view procedure;
  CallArgs::Span args;
  const CallOptions& options;
  ReadPoint at;
};

struct FinishedCall {
  ReplyCallback done;
  Reply reply;
};

// What a DispatchCore needs of whoever runs it.
class DispatchHost {
 public:
  virtual std::shared_ptr<NodeStream> open(const std::string& address) = 0;

  // Asks for the cluster's status, which comes later through DispatchCore::set_status().
  virtual void refresh_status() = 0;

  // The core needs a poll() sooner than due() last said.
  virtual void wake() = 0;

  // The core may be used again, by any thread, while one of these two is running.
  virtual void write(NodeStream& stream, std::string_view batch) = 0;
  virtual void run_callbacks(std::vector<FinishedCall>& calls) = 0;  // Leaves the vector empty.

 protected:
  ~DispatchHost() = default;
};

// Not thread-safe. poll() and shut_down() are for one thread, which also runs the callbacks.
class DispatchCore {
 public:
  // `client_id` is random and not zero: the cluster remembers outcomes under it.
  DispatchCore(DispatchHost& host, const Clock& clock, uint64_t client_id, Chaos* chaos = nullptr);

  // `done` runs in a later poll(). A snapshot's opening has its home, in decimal, as its result.
  // With `write_now`, a call whose stream is idle is written at once; otherwise the next poll()
  // writes it, together with others.
  void submit(const Request& request, ReplyCallback done, Instant now, Instant deadline,
              bool write_now);

  // Has the next poll() ask the nodes that it is connected to to free the outcomes of the calls
  // that have ended. Whatever is not freed by the deadline is left to expire.
  void release_outcomes(Instant now, Instant deadline);

  // Has the next poll() report the error for a call that was never submitted.
  void refuse(ReplyCallback done, Error error);

  // Takes effect in the next poll().
  void set_status(Result<ClusterStatus> status) { fresh_status_ = std::move(status); }

  // Handles the event, if there is one, and all that is due.
  void poll(const std::optional<StreamEvent>& event);

  // When poll() has work even if no event comes.
  Instant due() const { return finished_.empty() ? next_sweep_ : Instant{}; }

  // Fails every call, runs the callbacks and cancels the streams.
  void shut_down(std::string_view cause);

  ClusterMap& map() { return map_; }
  size_t calls_in_flight() const { return calls_.size(); }
  size_t bytes_in_flight() const { return bytes_in_flight_; }
  size_t releases_in_flight() const {
    return releases_in_flight_;
  }  // Of snapshots and of outcomes.

  // No call is in flight, and every callback has returned.
  bool idle() const { return calls_.size() == 0 && finished_.empty() && !callbacks_running_; }

 private:
  struct Limits {
    size_t batch_calls;
    Duration first_back_off;
    Duration slow_call;  // A call that has waited this long makes the client ask for the status.
    Duration sweep_gap;  // The least time between two sweeps.
    Duration reopen_pause;
    Duration look_period;     // Of a SilenceWatch.
    Duration catalogue_life;  // Another client may create a table again, partitioned otherwise.
  };

  // The stream to one node, and the calls that wait for it.
  struct Link {
    std::shared_ptr<NodeStream> stream;
    std::string address;
    uint32_t pid = 0;
    bool writable = false;
    Instant reopen_at;
    std::deque<uint64_t> queue;  // Ids; those of calls that have moved on are skipped.
    Buffer batch;                // Kept for its memory.
    SilenceWatch silence;
    Instant next_look = kNever;         // kNever while nothing is expected of the stream.
    std::shared_ptr<NodeStream> spare;  // Nothing is written to it until it replaces `stream`.
  };

  static Limits limits_under(Chaos* chaos);

  // Routing and writing calls (core.cc).
  PendingCall& enter(const Request& request, ReplyCallback done, Instant now, Instant deadline);
  bool settle_home(PendingCall& call);
  Link* route(PendingCall& call);
  void flush(Link& link);
  void finish(PendingCall& call, Reply reply);
  void sweep_by(Instant when);

  // Replies, broken streams, changes of primary, and deadlines (core_poll.cc).
  void handle(const StreamEvent& event, Instant now);
  void on_reply(const wire::Reply& reply, Instant now);
  void on_status(Result<ClusterStatus> status, Instant now);
  void close_link(uint32_t node, std::string_view reason, Instant now);
  void retry_later(PendingCall& call, std::string problem, Instant now);
  void lose_copy(PendingCall& call, std::string problem, Instant now);
  void fail_all(std::string_view cause);
  void deny_parked(const Error& denial);
  void sweep(Instant now);
  void fetch_catalogue(Instant now);
  void install_catalogue(const Reply& reply);
  void run_callbacks();
  void open_links(Instant now);
  std::string why_waiting(const PendingCall& call) const;

  // Silent streams (core_silence.cc).
  void watch(Link& link, Instant from);
  void look_at(uint32_t node, Link& link, Instant now);
  void handle_spare(const StreamEvent& event);
  static void close_spare(Link& link);

  DispatchHost& host_;
  const Clock& clock_;
  Chaos* const chaos_;
  const Limits limits_;

  ClusterMap map_;
  CallTable calls_;
  size_t bytes_in_flight_ = 0;
  size_t releases_in_flight_ = 0;
  std::map<uint32_t, Link> links_;  // By node; never erased.
  Instant next_sweep_ = kNever;

  std::optional<Result<ClusterStatus>> fresh_status_;
  std::string coordinator_problem_ = "no coordinator has answered";
  uint64_t catalogue_fetches_begun_ = 0;
  uint64_t catalogue_fetches_ended_ = 0;
  Instant catalogue_expiry_;

  std::vector<FinishedCall> finished_;
  std::vector<FinishedCall> reporting_;  // For the polling thread alone.
  bool callbacks_running_ = false;
  std::optional<Reply> fresh_catalogue_;  // Set by a callback, so for the polling thread alone.
  std::vector<std::string_view> encoded_replies_;
};

}  // namespace tactus
