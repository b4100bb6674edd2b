#include "bench/driver/cluster.h"

#include <algorithm>
#include <thread>

#include "bench/workload/tally.h"
#include "common/log.h"

namespace tactus::bench {
namespace {

using namespace std::chrono_literals;

constexpr int kAttempts = 3;

// Tasks wait for one another at a worker, so they get longer than a run's calls.
constexpr Duration kTaskTimeout = 20s;

double share(uint64_t done, uint64_t total) {
  return static_cast<double>(done) / static_cast<double>(total);
}

}  // namespace

Result<Cluster> Cluster::open(const ClientOptions& options) {
  TACTUS_TRY_ASSIGN(Client client, Client::connect(options));
  const Instant deadline = host_clock().now() + options.timeout;
  while (true) {
    TACTUS_TRY_ASSIGN(ClusterStatus status, client.status());
    if (status.serving && !status.partitions.empty()) {
      return Cluster(std::move(client), std::move(status), options.timeout);
    }
    if (host_clock().now() >= deadline) {
      return Error{ErrorCode::kUnavailable, "the cluster is not serving: " + status.problem};
    }
    std::this_thread::sleep_for(50ms);
  }
}

Result<void> Cluster::run(const std::string& label, const Tasks& tasks) {
  Progress progress(label);
  uint64_t done = 0;
  const auto call = [this](const Task& task, const CallOptions& options) {
    for (int attempt = 1;; ++attempt) {
      Reply reply = client_.call(task.procedure, {task.argument}, options);
      if (reply.ok() || !is_transient(reply.error().code) || attempt == kAttempts) return reply;
    }
  };
  TACTUS_TRY(for_each(tasks, call, [&](uint64_t /*index*/, std::string_view /*result*/) {
    progress.show(share(++done, tasks.count));
  }));
  progress.finish();
  return {};
}

Result<void> Cluster::for_each(const Tasks& tasks, const Caller& call,
                               const Receiver& receive) const {
  std::mutex mutex;
  uint64_t next = 0;
  Result<void> outcome;
  const auto work = [&] {
    std::unique_lock lock(mutex);
    while (next < tasks.count && outcome.ok()) {
      const uint64_t index = next++;
      const Task task = tasks.at(index);
      lock.unlock();
      const Reply reply = call(task, {.home = Home::of_partition(raw(task.home)),
                                      .timeout = std::max(timeout_, kTaskTimeout)});
      lock.lock();
      if (reply.ok()) {
        receive(index, *reply);
      } else if (outcome.ok()) {
        outcome = Error{reply.error().code,
                        fmt::format("{} failed: {}", task.procedure, reply.error().message)};
      }
    }
  };
  const uint64_t workers = std::clamp<uint64_t>(status_.nodes.size() * status_.workers, 2, 32);
  std::vector<std::jthread> threads(std::min(2 * workers, tasks.count));
  for (std::jthread& thread : threads) thread = std::jthread(work);
  threads.clear();
  return outcome;
}

template <typename Read>
auto Inspector::at_snapshot(const Read& read) -> decltype(read(std::declval<const Snapshot&>())) {
  std::shared_ptr<const Snapshot> used;
  for (int attempt = 1;; ++attempt) {
    {
      const std::lock_guard lock(mutex_);
      if (snapshot_ == used) {
        if (used) note("the snapshot is no longer kept; the check goes on with a new one");
        TACTUS_TRY_ASSIGN(Snapshot fresh, cluster_.client().snapshot());
        snapshot_ = std::make_shared<const Snapshot>(std::move(fresh));
      }
      used = snapshot_;
    }
    auto result = read(*used);
    if (result.ok() || !is_transient(result.error().code) || attempt == kAttempts) return result;
  }
}

Result<void> Inspector::audit(std::string_view what, const Tasks& tasks, const Receiver& receive) {
  const auto call = [this](const Task& task, const CallOptions& options) {
    return at_snapshot([&](const Snapshot& snapshot) {
      return snapshot.call(task.procedure, {task.argument}, options);
    });
  };
  uint64_t done = 0;
  return cluster_.for_each(tasks, call, [&](uint64_t index, std::string_view result) {
    Reader figures(result);
    problems.merge(figures);
    receive(index, figures);
    if (!figures.ok() || !figures.empty()) {
      problems.add("cannot read the figures on {}; use a tactus-bench of the nodes' version", what);
    }
    progress_.show(share(++done, tasks.count), what);
  });
}

Result<void> Inspector::check_copies(const std::string& table) {
  const auto compare = [&table](const Snapshot& snapshot) { return snapshot.check_copies(table); };
  TACTUS_TRY_ASSIGN(const CopyCheck check, at_snapshot(compare));
  for (const std::string& difference : check.differences) problems.add("{}", difference);
  rows_[table] = check.rows;
  copies_compared_ += check.copies;
  return {};
}

void Inspector::expect_rows(const Table& table, uint64_t expected) {
  const auto counted = rows_.find(table.name());
  TACTUS_CHECK(counted != rows_.end());
  if (counted->second != expected) {
    problems.add("table {} has {} rows, not {}", quote(table.name()), counted->second, expected);
  }
}

}  // namespace tactus::bench
