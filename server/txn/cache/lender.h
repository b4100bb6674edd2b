// A primary's side of the cache: it lends pages, and recalls them for writers.
#pragma once

#include <deque>
#include <map>

#include "server/txn/cache/directory.h"
#include "server/txn/locks/lock_manager.h"

namespace tactus {

// For one worker in one view. See RequestKind for the messages.
class PageLender {
 public:
  struct Parts {
    Site& site;
    const Clock& clock;
    std::deque<PageDirectory>& directories;  // By partition.
    LeaseBook& leases;
    const LockManager* locks;  // Null unless the protocol is two-phase locking.
  };

  explicit PageLender(const Parts& parts);

  // As Owner::answer_fetch(), followed by the row's sized page.
  void answer_fetch(NodeId peer, const Query& query, HashedKey key, Buffer& reply);

  bool is_current(const LockName& row, PageVersion copy);

  // For a writer that has locked these rows, before it takes its epoch: outdates their copies. With
  // retained locks it needs a fiber, and waits for each holder's answer or the end of its lease.
  // False if the contender may not wait for a transaction that is reading one of them.
  bool recall(std::span<const LockName> rows, const Contender& contender);

  void serve_recall(Reader& request, Buffer& reply);
  void serve_called_back(NodeId peer, Reader& notice);

 private:
  struct Callback {
    std::span<Recall> recalls;
    Fiber* waiter = nullptr;
    absl::InlinedVector<NodeId, 4> awaited;
    bool refused = false;
  };

  PageDirectory& directory_of(const LockName& row) {
    return parts_.directories[raw(row.partition)];
  }
  void lend(NodeId peer, const Query& query, HashedKey key, const RowState& state);
  std::vector<PageRow> neighbours_of(const Query& query, HashedKey key);
  bool append_if_stable(const Query& query, const PageRow& row);
  void evict();
  void tell_holders(std::span<const Recall> recalls);
  bool call_back(std::span<Recall> recalls, const Contender& contender);
  std::optional<Instant> give_up_on_lapsed(Callback& callback);

  Parts parts_;
  Site& site_;
  const bool retains_;
  RowReader reader_;
  Buffer page_;
  std::map<uint64_t, Callback*> callbacks_;  // By ticket.
  uint64_t last_ticket_ = 0;
  std::vector<Recall> evictions_;
  bool evicting_ = false;
};

// What PT-OCC does between locking its writes and taking its epoch: PageLender::recall() at their
// primaries.
void recall_writes(Txn& txn);

}  // namespace tactus
