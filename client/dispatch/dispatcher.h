// Takes each call to the primary of its home and brings back its outcome, through broken streams
// and failovers, by its deadline.
#pragma once

#include <condition_variable>
#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <thread>
#include <utility>
#include <vector>

#include "client/dispatch/cluster_map.h"
#include "client/dispatch/cluster_watcher.h"
#include "client/dispatch/pending_call.h"
#include "client/interactive/caller.h"
#include "client/rpc/node_streams.h"
#include "tactus/client.h"

namespace tactus {

struct Request {
  wire::CallKind kind = wire::CallKind::kRun;
  std::string_view procedure;
  CallArgs::Span args;
  const CallOptions& options;
  ReadPoint at;
};

// Thread-safe. A caller writes its own call if the stream is idle, so a lone call changes threads
// only for its reply; otherwise it joins the next batch. All else happens on the dispatcher's
// thread.
class CallDispatcher {
 public:
  CallDispatcher(const ClientOptions& options, Coordinators& coordinators,
                 const Credentials& credentials);
  ~CallDispatcher();

  // As Client::call_async(). A snapshot's opening has its home, in decimal, as its result.
  void submit(const Request& request, ReplyCallback done);
  void drain();
  bool in_callback() const { return std::this_thread::get_id() == thread_.get_id(); }

  // Runs `use(ClusterMap&)` under the lock.
  auto with_map(auto&& use) {
    const std::lock_guard lock(mutex_);
    return use(map_);
  }

 private:
  using Lock = std::unique_lock<std::mutex>;

  // Another client may have created a table again, with another partitioning.
  static constexpr Duration kCatalogueLife = std::chrono::seconds(10);

  // The way to one node.
  struct Link {
    std::shared_ptr<NodeStream> stream;
    std::string address;
    uint32_t pid = 0;
    bool writable = false;
    Instant reopen_at;
    std::deque<uint64_t> queue;  // Ids; those of calls that have moved on are skipped.
    Buffer batch;                // Kept for its memory.
  };

  // Submission (dispatcher.cc).
  Result<void> admit(Lock& lock, const Request& request, size_t bytes, Instant deadline);
  PendingCall& enter(const Request& request, ReplyCallback done, Instant now, Instant deadline);
  bool settle_home(PendingCall& call);
  Link* route(PendingCall& call);
  void flush(Lock& lock, Link& link, Instant now);
  void finish(PendingCall& call, Reply reply);
  void sweep_by(Instant when);

  // The dispatcher's thread (dispatcher_loop.cc).
  void run();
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
  void run_callbacks(Lock& lock);
  void open_links(Instant now);
  std::string why_waiting(const PendingCall& call) const;

  const ClientOptions options_;
  const std::unique_ptr<NodeStreams> streams_;

  std::mutex mutex_;
  std::condition_variable progress_;  // Calls have ended.
  ClusterMap map_;
  CallTable calls_;
  size_t bytes_in_flight_ = 0;
  size_t releases_in_flight_ = 0;
  std::map<uint32_t, Link> links_;  // By node; never erased.
  Instant next_sweep_ = kNever;
  bool stopping_ = false;

  std::optional<Result<ClusterStatus>> fresh_status_;
  std::string coordinator_problem_ = "no coordinator has answered";
  uint64_t catalogue_fetches_begun_ = 0;
  uint64_t catalogue_fetches_ended_ = 0;
  Instant catalogue_expiry_ = host_clock().now() + kCatalogueLife;

  std::vector<std::pair<ReplyCallback, Reply>> finished_;
  std::vector<std::pair<ReplyCallback, Reply>> reporting_;  // The dispatcher's thread's own.
  bool callbacks_running_ = false;
  std::vector<std::string_view> encoded_replies_;

  std::unique_ptr<ClusterWatcher> watcher_;
  std::thread thread_;
};

}  // namespace tactus
