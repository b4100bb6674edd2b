// One worker's credit for memory on each node; see server/memory/credit_ledger.h.
#pragma once

#include <array>
#include <span>

#include "server/memory/memory_budget.h"
#include "server/peer/round.h"
#include "server/txn/local_rows.h"

namespace tactus {

// Request: varints of the credit to settle, of the need's bytes, growth and largest block, and of
// the asker's spare credit; then a byte of flags. Reply: the verdict and the shortage, a byte each,
// and varints of the spare credit granted and of the most to keep.
inline constexpr RequestKind kCreditRequest{14};
// A varint of the credit to settle.
inline constexpr RequestKind kSettleNotice{15};

// What a transaction needs of one node, and the credit that it has taken for that.
struct Charge {
  NodeId node{};
  MemoryNeed need;
  uint64_t in_placeholders = 0;  // The part of the need that taking the locks has allocated.
  uint64_t taken = 0;
};

// Belongs to one worker in one view. It keeps some spare credit, so that few transactions have to
// ask.
class WriteCredit {
 public:
  struct Parts {
    const ClusterView& view;
    const EpochGate& gate;
    LocalRows& rows;
    Peers& peers;
    MemoryBudget& memory;
  };

  explicit WriteCredit(const Parts& parts);
  WriteCredit(const WriteCredit&) = delete;

  // Covers the charge from the spare credit, if there is enough.
  bool take_spare(Charge& charge) {
    uint64_t& spare = accounts_[raw(charge.node)].spare;
    if (spare < charge.need.bytes) return false;
    spare -= charge.taken = charge.need.bytes;
    return true;
  }

  // Asks the node once to cover the charge. This suspends the fiber if the node is a peer.
  CreditReply ask(Round& round, Charge& charge, bool is_last_try);

  // Called when the transaction has installed its writes, or has given up.
  void spend(std::span<const Charge> charges) {
    for (const Charge& charge : charges) accounts_[raw(charge.node)].spent += charge.taken;
    has_unsettled_ = true;
  }

  // Called after each commit of an epoch. Returns the credit whose writes have been applied.
  void settle(Epoch committed);

 private:
  // Credit passes through the first four members in turn.
  struct Account {
    uint64_t spare = 0;
    uint64_t spent = 0;
    uint64_t committing = 0;  // Spent in epochs up to committing_through_.
    uint64_t applied = 0;
    uint64_t most_kept = 0;
    bool is_asking = false;  // For spare credit, which one fiber does at a time.
  };

  CreditReply answer(const CreditRequest& request, uint64_t settled);
  Result<void> serve_request(NodeId peer, Reader& request, Buffer& reply);
  Result<void> serve_notice(NodeId peer, Reader& request, Buffer& reply);

  Parts parts_;
  std::array<Account, kMaxNodeId + 1> accounts_{};  // By node.
  Epoch committing_through_{};
  bool has_unsettled_ = false;
};

}  // namespace tactus
