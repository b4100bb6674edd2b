// Runs a DispatchCore for an application: on a thread, over gRPC, and within the client's bounds.
#pragma once

#include <condition_variable>
#include <memory>
#include <mutex>
#include <thread>

#include "client/dispatch/cluster_watcher.h"
#include "client/dispatch/core.h"
#include "tactus/client.h"

namespace tactus {

// Thread-safe. A caller writes its own call if the stream is idle, so a lone call changes threads
// only for its reply; otherwise it joins the next batch. All else happens on the dispatcher's
// thread.
class CallDispatcher final : private DispatchHost {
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
    return use(core_.map());
  }

 private:
  using Lock = std::unique_lock<std::mutex>;

  Result<void> admit(Lock& lock, const Request& request, size_t bytes, Instant deadline);
  void run();

  // The core calls these with `mutex_` held.
  std::shared_ptr<NodeStream> open(const std::string& address) override;
  void refresh_status() override;
  void wake() override;
  void write(NodeStream& stream, std::string_view batch) override;
  void run_callbacks(std::vector<FinishedCall>& calls) override;

  const ClientOptions options_;
  const std::unique_ptr<NodeStreams> streams_;

  std::mutex mutex_;                  // Guards `core_` and `stopping_`.
  std::condition_variable progress_;  // Calls have ended.
  DispatchCore core_;
  bool stopping_ = false;

  std::unique_ptr<ClusterWatcher> watcher_;
  std::thread thread_;
};

}  // namespace tactus
