// DrTM's hardware region: the hardware transaction in which a procedure uses its local rows.
#pragma once

#include <memory>

#include "common/settings.h"
#include "server/protocol/drtm/htm.h"
#include "server/txn/transaction.h"

namespace tactus {

// The hardware that this node's regions can use, or null if they must be software.
std::unique_ptr<Htm> usable_htm(const ClusterSettings& settings, const FabricTraits& traits,
                                Chaos* chaos);

// Belongs to one fiber. A hardware transaction cannot survive a wait or a system call, so the
// region closes by itself just before its fiber blocks, for example to fetch a remote row. The
// procedure then runs on outside it, which shows what the next attempt must acquire first.
class Region final : private BlockObserver {
 public:
  Region(Txn& txn, Htm& htm) : txn_(txn), htm_(htm) {}

  // Returns false if the hardware has aborted the region, which undoes all that was done in it.
  bool open();
  bool is_open() const { return open_; }

  // Asks a simulation's model whether it aborts the open region. The hardware needs no asking.
  bool was_aborted();

  // The region's last act. Checks that nobody has locked a local row that the procedure read, and
  // locks those that it writes. Returns false if a row is locked, remote or not yet in its index,
  // unless the transaction already holds its lock.
  bool claim_local_rows();

  // Commits the hardware transaction, if it is still open.
  void close();

 private:
  void before_blocking() override { close(); }
  bool may_claim(Access& access) const;
  void withdraw();

  Txn& txn_;
  Htm& htm_;
  bool open_ = false;
};

}  // namespace tactus
