// A primary's side of two-phase locking: it takes locks for the transactions of this node and its
// peers.
#pragma once

#include <optional>
#include <span>

#include "server/cache/cache.h"
#include "server/protocol/two_pl/lock_manager.h"
#include "server/protocol/two_pl/lock_requests.h"

namespace tactus {

// Belongs to one worker in one view.
class LockService final : private CoherencePolicy {
 public:
  // Adds its handlers to the worker's. `cache` is null if the cache is off.
  LockService(WorkerContext& worker, unsigned number, LockTable& table, NodeCache* cache);

  LockManager& locks() { return locks_; }

  // Null if the cache is off.
  WorkerCache* cache() { return cache_ ? &*cache_ : nullptr; }

  // Takes the locks in order, and then recalls the cached copies of the rows that are now
  // exclusive. It runs in a fiber. Returns the position of the step that was refused, or else the
  // number of steps.
  size_t take(const LockRequester& requester, std::span<const KeyedStep> steps);

 private:
  bool take(const LockRequester& requester, const KeyedStep& each);
  Result<void> serve_steps(NodeId peer, Reader& request, Buffer& reply);
  Result<void> serve_range(NodeId peer, Reader& request, Buffer& reply);
  Result<void> serve_unlock(NodeId peer, Reader& notice, Buffer& reply);
  Result<LockRequester> take_requester(NodeId peer, Reader& request) const;
  Result<KeyedStep> take_step(Reader& request) const;
  void answer_step_fetch(NodeId peer, const RowQuery& query, const KeyedStep& each, Buffer& reply);

  bool is_being_written(const RowName& row) const override;
  // A reader's copy is checked when it asks for its lock.
  bool wants_invalidations() const override { return false; }
  bool locks_cached_rows() const override { return true; }
  bool await_readers(const WriterId& writer, const RowName& row) override;
  bool is_being_read(const RowName& row) const override;

  WorkerContext& worker_;
  LockManager locks_;
  std::optional<WorkerCache> cache_;
};

}  // namespace tactus
