// A reader's side of the cache: it reads from copies, and gives them up when they are recalled.
#pragma once

#include "server/txn/cache/copies.h"
#include "server/txn/locks/lock_manager.h"

namespace tactus {

// For one worker in one view. See RequestKind for the messages.
class PageBorrower {
 public:
  // `locks` is null unless the protocol is two-phase locking.
  PageBorrower(Site& site, const Clock& clock, PageCopies& copies, LockManager* locks)
      : site_(site), clock_(clock), copies_(copies), locks_(locks) {}

  bool retains() const { return site_.settings.cache == CacheKind::kRetained; }

  // As fetch(), for remote rows: from their copies, or else with their pages. Unless it is
  // confirmed, what it gives may be outdated.
  void read(Txn& txn, std::span<Access* const> accesses);

  // Fetches the row from its copy, and returns that; or returns no page.
  PageVersion read_copy(Txn& txn, Access& access);

  // Fetches the row from a reply of PageLender::answer_fetch().
  PageRequest begin_request() { return copies_.begin_request(clock_.now()); }
  void take_reply(Txn& txn, Access& access, const PageRequest& request, Reader& reply);

  // With the write set locked and the epoch taken, these confirm the reads that retained locks
  // cover: those whose pages have not been called back, or those that the run shares on this node.
  // They send nothing.
  void confirm_retained(Txn& txn, Epoch epoch);
  void confirm_shared(Txn& txn, Epoch epoch);

  // For a row on which a run has failed: its primary may no longer know of the copy.
  void forget(const Access& access) { copies_.drop_row(0, name_of(access)); }

  void serve_outdate(Reader& notice);
  void serve_call_back(NodeId primary, Reader& notice);

 private:
  bool may_confirm(const Txn& txn, const Access& access, Epoch epoch) const;
  void give_back(NodeId primary, std::string_view callback);

  Site& site_;
  const Clock& clock_;
  PageCopies& copies_;
  LockManager* locks_;
  Buffer value_;
};

}  // namespace tactus
