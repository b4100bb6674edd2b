// The remembered outcomes that make calls take effect exactly once. See docs/formats.md.
//
// A client's slot has one row in the call's home partition, which the call reads and, with its
// other writes, overwrites: so two copies of a call conflict, and the second finds the first one's
// outcome.
#pragma once

#include "server/node/call.h"
#include "server/txn/context.h"

namespace tactus {

class OutcomeRecord {
 public:
  // Reads the slot's row. The call has an identity and a home.
  OutcomeRecord(Txn& txn, ProcedureContext& context, const Call& call);

  // If this copy must not run, fills in its reply and returns true.
  bool answer(Call& call);

  // Buffers the call's reply as its outcome.
  void write(const Call& call);

 private:
  Access& part(size_t number);

  Txn& txn_;
  ProcedureContext& context_;
  CallIdentity identity_;
  PartitionId home_;
  Access& head_;
};

// The row that says from which epoch on a partition remembers outcomes.
Access& outcome_floor(Txn& txn, PartitionId partition);
bool is_outcome_floor(std::string_view key);

}  // namespace tactus
