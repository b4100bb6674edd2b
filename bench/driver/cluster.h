// The cluster under test, and work on its data that is done in tasks, several at a time.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <string>

#include "bench/driver/progress.h"
#include "bench/workload/audit.h"
#include "common/ids.h"
#include "tactus/client.h"

namespace tactus::bench {

// One call that loads or audits part of the data. It is short enough not to hold up a worker, and
// running it twice does no harm.
struct Task {
  std::string_view procedure;
  std::string argument;
  PartitionId home{};
};

struct Tasks {
  uint64_t count = 0;
  std::function<Task(uint64_t index)> at;
};

class Cluster {
 public:
  // Waits, for at most the timeout, until the cluster serves.
  static Result<Cluster> open(const ClientOptions& options);

  Client& client() { return client_; }
  const ClusterStatus& status() const { return status_; }  // As when it was opened.
  unsigned partitions() const { return static_cast<unsigned>(status_.partitions.size()); }
  Duration timeout() const { return timeout_; }

  // Runs each task as a transaction.
  Result<void> run(const std::string& label, const Tasks& tasks);

 private:
  friend class Inspector;

  using Caller = std::function<Reply(const Task&, const CallOptions&)>;
  using Receiver = std::function<void(uint64_t index, std::string_view result)>;

  Cluster(Client client, ClusterStatus status, Duration timeout)
      : client_(std::move(client)), status_(std::move(status)), timeout_(timeout) {}

  // `receive` is called for one task at a time, in any order.
  Result<void> for_each(const Tasks& tasks, const Caller& call, const Receiver& receive) const;

  Client client_;
  ClusterStatus status_;
  Duration timeout_;
};

// Reads the stored data from one snapshot. If that expires or a node fails, it says so and goes on
// with a new one, which holds the same rows unless somebody else is writing to them.
class Inspector {
 public:
  using Receiver = std::function<void(uint64_t index, Reader& figures)>;

  Inspector(Cluster& cluster, Progress& progress) : cluster_(cluster), progress_(progress) {}

  // Runs tasks that return an Audit, and gathers their problems. `receive` is called for one task
  // at a time, in any order.
  Result<void> audit(std::string_view what, const Tasks& tasks, const Receiver& receive);

  // Counts the table's rows, and compares each backup copy with its primary.
  Result<void> check_copies(const std::string& table);

  // Adds a problem unless check_copies() counted this many.
  void expect_rows(const Table& table, uint64_t expected);

  unsigned partitions() const { return cluster_.partitions(); }
  uint64_t copies_compared() const { return copies_compared_; }

  Problems problems;

 private:
  // Calls `read(const Snapshot&)`, which returns a Result or a Reply. After a transient failure it
  // tries again with a new snapshot.
  template <typename Read>
  auto at_snapshot(const Read& read) -> decltype(read(std::declval<const Snapshot&>()));

  Cluster& cluster_;
  Progress& progress_;
  std::map<std::string, uint64_t, std::less<>> rows_;
  uint64_t copies_compared_ = 0;
  std::mutex mutex_;  // For snapshot_.
  std::shared_ptr<const Snapshot> snapshot_;
};

}  // namespace tactus::bench
