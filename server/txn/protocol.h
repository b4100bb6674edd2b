// A concurrency-control protocol: how one run of a transaction commits.
#pragma once

#include <memory>

#include "server/txn/transaction.h"

namespace tactus {

// Runs the procedure and leaves in the transaction what is to be committed: after an abort, only
// its reads.
class Body {
 public:
  virtual void run() = 0;

 protected:
  ~Body() = default;
};

// One for each worker.
class Protocol {
 public:
  virtual ~Protocol() = default;

  // Runs the body, perhaps more than once, and commits it in the returned epoch. After an error
  // nothing is installed. Either way the caller releases the locks that remain. Rows that the
  // transaction already has were declared, or locked by the fallback; `last_run` is empty unless
  // one has lost a conflict.
  virtual Result<Epoch> run(Txn& txn, Body& body, const Footprint& last_run) = 0;

  virtual Result<void> end_piece(Txn& /*txn*/) { return {}; }
  virtual bool reads_backups() const { return true; }
};

std::unique_ptr<Protocol> make_pt_occ();
std::unique_ptr<Protocol> make_lt_occ();
std::unique_ptr<Protocol> make_drtm(const Site& site);

}  // namespace tactus
