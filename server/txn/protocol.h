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

  // Comes before run(), and deals with the rows that the transaction has declared, or in the
  // fallback with those of its last run. By default it fetches the former and locks the latter.
  virtual Result<void> prepare(Txn& txn, const Footprint& last_run);

  // Runs the body, perhaps more than once, and commits it in the returned epoch. After an error
  // nothing is installed. Either way the caller releases the locks that remain. Rows that the
  // transaction already has were declared, or locked by the fallback; `last_run` is empty unless
  // one has lost a conflict.
  virtual Result<Epoch> run(Txn& txn, Body& body, const Footprint& last_run) = 0;

  // From within the body: locks the write set now.
  virtual Result<void> lock_early(Txn& txn);

  virtual Result<void> end_piece(Txn& /*txn*/) { return {}; }
  virtual bool reads_backups() const { return true; }
};

// The one that the site's settings name.
std::unique_ptr<Protocol> make_protocol(const Site& site, unsigned worker);

std::unique_ptr<Protocol> make_pt_occ();
std::unique_ptr<Protocol> make_lt_occ();
std::unique_ptr<Protocol> make_drtm(const Site& site);
std::unique_ptr<Protocol> make_two_pl();
std::unique_ptr<Protocol> make_timestamp_order(const Site& site, unsigned worker);

}  // namespace tactus
