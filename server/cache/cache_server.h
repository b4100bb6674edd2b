// A primary's side of the cache: it lends pages, and recalls them for writers.
#pragma once

#include <deque>
#include <map>

#include "server/cache/coherence_policy.h"
#include "server/cache/lease_table.h"
#include "server/txn/transaction.h"

namespace tactus {

// Belongs to one worker in one view.
class CacheServer {
 public:
  struct Parts {
    WorkerContext& worker;
    CacheKind scheme;
    const Clock& clock;
    std::deque<PageDirectory>& directories;  // By partition.
    LeaseTable& leases;
    const CoherencePolicy& policy;
  };

  // Adds its handlers to the worker's.
  explicit CacheServer(const Parts& parts);
  CacheServer(const CacheServer&) = delete;

  // Appends the reply to a kFetchPageRequest: the row, and then its page.
  void answer_fetch(NodeId peer, const RowQuery& query, HashedKey key, Buffer& reply);

  // Whether the row is unchanged since a copy of its page was lent.
  bool is_current(const RowName& row, PageVersion copy);

  // Outdates the copies of rows of this node. Their writer must have locked them, and not yet taken
  // its epoch. With retained locks it runs in a fiber, and waits until each holder has answered or
  // its lease has ended. Returns false if a holder refuses to let the writer wait for a reader.
  bool recall(std::span<const RowName> rows, const WriterId& writer);

  // Has each primary of the transaction's locked write set recall its rows.
  void recall_writes(Txn& txn);

 private:
  // The recalls for which one fiber is waiting.
  struct Callback {
    std::span<Recall> recalls;
    Fiber* waiter = nullptr;
    absl::InlinedVector<NodeId, 4> awaited;
    bool refused = false;
  };

  PageDirectory& directory_of(const RowName& row) { return parts_.directories[raw(row.partition)]; }
  Result<void> serve_fetch(NodeId peer, Reader& request, Buffer& reply);
  Result<void> serve_recall(Reader& request, Buffer& reply);
  Result<void> serve_callback_answer(NodeId peer, Reader& notice);
  void lend(NodeId peer, const RowQuery& query, HashedKey key, const RowState& state);
  std::vector<PageRow> neighbours_of(const RowQuery& query, HashedKey key);
  bool append_if_stable(const RowQuery& query, const PageRow& row);
  void evict();
  void invalidate(std::span<const Recall> recalls);
  bool call_back(std::span<Recall> recalls, const WriterId& writer);
  std::optional<Instant> give_up_on_lapsed(Callback& callback);

  Parts parts_;
  WorkerContext& worker_;
  const bool retains_;
  RowReader reader_;
  Buffer page_;
  std::map<uint64_t, Callback*> callbacks_;  // By ticket.
  uint64_t last_ticket_ = 0;
  std::vector<Recall> evictions_;
  bool evicting_ = false;
};

}  // namespace tactus
