// The read rule of timestamp ordering.
#pragma once

#include "server/protocol/timestamp_order/timestamps.h"

namespace tactus {

// A read is too late if its row was written after the transaction's timestamp. Otherwise it raises
// the row's rts to that timestamp, at the primary, which shuts out earlier writers.
class TimedReads final : public ReadPolicy {
 public:
  TimedReads(Txn& txn, Timestamps& timestamps) : txn_(txn), timestamps_(timestamps) {}

  // Forgets the last run's timestamp.
  void begin() { time_ = {}; }

  // The run's timestamp, which is taken when it is first needed. Taking it late makes it likelier
  // to be after the versions that the run reads.
  Result<Version> time();

  void read(std::span<Access* const> accesses) override;
  ScanPage scan(const RowQuery& query, const Range& range) override;

 private:
  RowQuery timed(RowQuery query);
  bool secure_fetched(Access& access);
  void read_at_primaries(std::span<Access* const> rows);
  void stop_if_later(Version written, const Access* row);
  void await_writer(unsigned waits, const Access* row);

  Txn& txn_;
  Timestamps& timestamps_;
  Version time_{};
};

}  // namespace tactus
