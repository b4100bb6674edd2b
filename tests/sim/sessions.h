// Sessions that run random transactions in every way that a user can, and record what they see.
#pragma once

#include <list>
#include <optional>
#include <vector>

#include "tests/sim/interactive_run.h"
#include "tests/sim/test_bed.h"
#include "tests/sim/workload/generator.h"
#include "tests/sim/workload/recorder.h"

namespace tactus::sim {

class Sessions {
 public:
  explicit Sessions(TestBed& bed);

  // Lets the sessions begin this many more transactions.
  void allow(unsigned transactions);
  unsigned allowed() const { return allowed_; }
  bool idle() const { return allowed_ == 0 && waiting_.size() == shape_.clients.sessions; }

  const std::vector<workload::Record>& records() const { return records_; }
  const workload::Generator& generator() const { return generator_; }

  // The history's clock: each reading is later than the last.
  uint64_t tick() { return ++ticks_; }

 private:
  // A snapshot that is being read, and when it was opened by the history's clock.
  struct Reading {
    SimClient& client;
    OpenSnapshot snapshot;
    history::Interval opening;
  };

  // A session is only its client: it keeps nothing from one transaction to the next.
  void begin(SimClient& client);
  void end(SimClient& client);

  void call(SimClient& client);
  void read_only(SimClient& client);
  void interact(SimClient& client);
  void open_snapshot(SimClient& client);
  void read_at_snapshot(const Reading& reading, uint64_t reads_left);

  Duration think_time();
  std::optional<Duration> write_timeout();
  // Chooses how a call that writes is sent, and whether it needs a receipt.
  CallSpec writing_call(SimClient& client, workload::Program& program);
  // Chooses where a call that only reads is sent.
  CallSpec reading_call(SimClient& client);
  void record(workload::Record record, const CallResult& reply, bool may_conflict);

  World& world_;
  const Shape& shape_;
  Random& random_;
  workload::Generator generator_;
  std::vector<SimClient*> waiting_;  // Sessions that are between transactions.
  std::vector<workload::Record> records_;
  std::list<InteractiveRun> interactive_runs_;
  unsigned allowed_ = 0;
  unsigned loads_;  // Transactions that are yet to fill the tables.
  uint64_t ticks_ = 0;
};

}  // namespace tactus::sim
