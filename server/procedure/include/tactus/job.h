// Jobs: many transactions from one call, issued inside a node. For bulk loads, migrations and
// anything else whose calls a client would only relay.
#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "tactus/result.h"
#include "tactus/table.h"

namespace tactus {

// What a job knows of the worker that runs it. It outlives the job.
class JobHost {
 public:
  // Monotonic, and refreshed every few transactions.
  virtual std::chrono::nanoseconds now() const = 0;

  // Whether this worker is the one to which a client would route the key. Among the jobs of all
  // workers, exactly one owns each key of a partitioned table.
  virtual bool owns(const TableOptions& table, std::string_view key) const = 0;

 protected:
  ~JobHost() = default;
};

// One transaction. Its strings are copied before the job is asked for another.
struct JobCall {
  std::string_view procedure;
  std::span<const std::string_view> args;
  uint64_t tag = 0;
};

struct JobReply {
  uint64_t tag = 0;
  const Error* error = nullptr;  // Null if it committed.
  std::string_view value;
  uint32_t conflicts = 0;  // Runs that were retried.
  std::chrono::nanoseconds latency{};
};

// A job is called by name, like a procedure, and runs on the worker of the call's home partition.
// It is not atomic, and not run again after a failure: each of its calls is its own transaction.
class Job {
 public:
  virtual ~Job() = default;

  // How many of its calls may await their replies.
  virtual size_t window() const = 0;

  // Fills in the next call, or returns false: it is then asked again after the next reply, and ends
  // if none is awaited.
  virtual bool next(JobCall& call) = 0;

  // Receives the reply to one of the job's calls, once the call's epoch has committed.
  virtual void on_reply(const JobReply& reply) = 0;

  // Called when the job has ended. Returns the reply for whoever started the job.
  virtual Result<std::string> finish() = 0;
};

using JobFactory = Result<std::unique_ptr<Job>> (*)(const JobHost& host,
                                                    std::span<const std::string_view> args);

}  // namespace tactus
