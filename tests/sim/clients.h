// Sessions that run random transactions in every way that a user can, and record what they see.
#pragma once

#include <deque>
#include <memory>
#include <vector>

#include "tests/sim/courier.h"
#include "tests/sim/workload/generator.h"
#include "tests/sim/workload/recorder.h"

namespace tactus::sim {

class Clients {
 public:
  Clients(World& world, const Shape& shape, Courier& courier);

  // Lets the sessions begin this many more transactions.
  void allow(unsigned transactions);
  unsigned allowed() const { return allowed_; }
  bool idle() const { return allowed_ == 0 && resting_.size() == sessions_.size(); }

  const std::vector<workload::Record>& records() const { return records_; }
  const workload::Generator& generator() const { return generator_; }

  // The history's clock: each reading is later than the last.
  uint64_t tick() { return ++ticks_; }

 private:
  using Session = CallIdentity;

  // An open snapshot and the transaction that is being built on it.
  struct Draft {
    Session* session;
    PartitionId home;
    Epoch snapshot;
    history::Interval opening;
    workload::Program program;
    workload::Numbers seen;
  };
  using DraftPtr = std::shared_ptr<Draft>;

  void begin(Session& session);
  void rest(Session& session);

  void call(Session& session);
  void read_only(Session& session);

  void open_snapshot(Session& session);
  // Goes on with `next`, unless the snapshot is no longer kept.
  void read_at_snapshot(const DraftPtr& draft, workload::Program program,
                        std::function<void(const workload::Numbers&)> next);
  void audit(const DraftPtr& draft, uint64_t reads);
  void interact(const DraftPtr& draft);
  void commit(const DraftPtr& draft, const workload::Numbers& appended_rows);
  void release(const DraftPtr& draft);

  // Chooses how a call that writes is sent, and whether it needs a receipt.
  Request writing_request(Session& session, workload::Program& program);
  PartitionId any_partition();
  void record(workload::Record record, const Reply& reply, bool may_conflict);

  World& world_;
  const Shape& shape_;
  Courier& courier_;
  Random& random_;
  workload::Generator generator_;
  std::deque<Session> sessions_;
  std::vector<Session*> resting_;
  std::vector<workload::Record> records_;
  unsigned allowed_ = 0;
  unsigned loads_;
  uint64_t ticks_ = 0;
};

}  // namespace tactus::sim
