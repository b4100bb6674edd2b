// A reader's side of the cache: it reads rows from cached pages, and gives pages up when told to.
#pragma once

#include "server/cache/cached_pages.h"
#include "server/cache/coherence_policy.h"
#include "server/txn/transaction.h"

namespace tactus {

// Belongs to one worker in one view.
class CacheClient {
 public:
  struct Parts {
    WorkerContext& worker;
    CacheKind scheme;
    const Clock& clock;
    CachedPages& pages;
    CoherencePolicy& policy;
  };

  // Adds its handlers to the worker's.
  explicit CacheClient(const Parts& parts);
  CacheClient(const CacheClient&) = delete;

  bool retains() const { return parts_.scheme == CacheKind::kRetained; }

  // Fetches at most kFetchBatch remote rows: from their copies, or else from their primaries
  // together with their pages. A copy may be outdated, so the reads must still be validated or
  // confirmed.
  void read(Txn& txn, std::span<Access* const> accesses);

  // Fetches the row from its copy, and returns the header of its page. Nothing if it has no copy.
  std::optional<PageHeader> read_copy(Txn& txn, Access& access);

  // These serve a caller that sends its own request: the first comes before it is sent, and the
  // second fetches the row from a reply of CacheServer::answer_fetch() and keeps the page.
  PageRequest begin_request() { return parts_.pages.begin_request(parts_.clock.now()); }
  void take_reply(Txn& txn, Access& access, const PageRequest& request, Reader& reply);

  // The next two confirm reads that retained locks cover, and send nothing. The write set must be
  // locked and the epoch taken.

  // Confirms each read whose version is still in a page that has not been called back.
  void confirm_retained(Txn& txn, Epoch epoch);

  // Confirms a read of a copy that the run has kept locked, if the lease still has that generation.
  void confirm_locked(Access& access, uint64_t generation, Epoch epoch);

  // Drops the copy of a row on which a run has lost, since its primary may no longer know of it.
  void forget(const Access& access) { parts_.pages.drop_row(0, row_name_of(access)); }

 private:
  struct Callback;

  bool may_confirm(const Access& access, Epoch epoch) const;
  Result<void> serve_invalidation(Reader& notice);
  Result<void> serve_callback(NodeId primary, Reader& notice);
  void give_back(NodeId primary, const Callback& callback);

  Parts parts_;
  Buffer value_;
};

}  // namespace tactus
