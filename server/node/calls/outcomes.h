// The remembered outcomes that make calls take effect exactly once. See docs/formats.md.
//
// A client's slot has one row in the call's home partition, which the call reads and, with its
// other writes, overwrites: so two copies of a call conflict, and the second finds the first one's
// outcome.
//
// A call that wrote nothing records a marker in place of a large result. A later copy then runs
// again to get an answer, but may not write: the client may have been told that nothing was
// written.
#pragma once

#include "server/node/calls/call.h"
#include "server/node/calls/outcome_ledger.h"
#include "server/node/calls/procedure_context.h"

namespace tactus {

class OutcomeRecord {
 public:
  // Reads the slot's row. The call has an identity and a home.
  OutcomeRecord(Txn& txn, ProcedureContext& context, const Call& call);

  // If this copy must not run, fills in its reply and returns true.
  bool answer(Call& call, const OutcomeLedger& ledger);

  // After the procedure has run: fails the call if it would write although it has a marker.
  void enforce_marker(Call& call) {
    if (marked_) [[unlikely]]
      refuse_writes(call);
  }

  // Buffers the call's reply as its outcome, if it needs one. Returns the bytes by which that makes
  // the outcomes grow.
  int64_t write(const Call& call);

 private:
  void refuse_writes(Call& call);
  Access& part(size_t number);

  Txn& txn_;
  ProcedureContext& context_;
  CallIdentity identity_;
  PartitionId home_;
  Access& head_;
  bool marked_ = false;  // An earlier copy has left a marker.
};

// Buffers the deletes of a kReleaseOutcomes. Returns the growth in bytes, which is not positive.
int64_t release_outcomes(Txn& txn, ProcedureContext& context, const Call& call);

// About what a row of outcomes takes, with its place in the index.
int64_t outcome_bytes(size_t key_size, size_t value_size);

OutcomeLedger::Row ledger_row(HashedKey key);

// The row that says from which epoch on a partition remembers outcomes.
Access& outcome_floor(Txn& txn, PartitionId partition);
bool is_outcome_floor(std::string_view key);

}  // namespace tactus
