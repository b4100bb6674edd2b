// Stocks a warehouse, sells more kits than it has parts for, and reads the indexes. In the folder
// that holds the built example:
//
//   tactus up --dir /tmp/inventory --set plugins=inventory.so
//   ./inventory [HOST:PORT]
#include <iostream>
#include <vector>

#include "inventory.h"
#include "tactus/client.h"

namespace inventory {
namespace {

using tactus::Client;
using tactus::Result;
using tactus::TypedArgs;

constexpr int kOrders = 50;

// The same typed table works in a client's transaction.
Result<void> stock(Client& db) {
  for (const tactus::Table& table : kTables) TACTUS_TRY(db.ensure_table(table.name()));
  return db.transact([](tactus::Transaction& txn) {
    kItems.put(txn, "bolt", {.shelf = 1, .count = 100});
    kItems.put(txn, "nut", {.shelf = 1, .count = 43});
    kItems.put(txn, "washer", {.shelf = 1, .count = 40});
    kItems.put(txn, "hinge", {.shelf = 2, .count = 7});
    return txn.commit();
  });
}

// All the orders are in flight together.
Result<int> sell_kits(Client& db) {
  std::vector<tactus::Reply> replies(kOrders, tactus::Reply(std::string()));
  for (tactus::Reply& kept : replies) {
    db.call_async("inventory.pick", {"bolt", "nut", "washer"}, {},
                  [&kept](tactus::Reply& reply) { kept = std::move(reply); });
  }
  db.drain();
  int sold = 0;
  for (const tactus::Reply& reply : replies) {
    if (!reply.ok() && reply.error().code != tactus::ErrorCode::kAborted) return reply.error();
    sold += reply.ok() ? 1 : 0;
  }
  return sold;
}

Result<void> run(const std::string& cluster) {
  TACTUS_TRY_ASSIGN(Client db, Client::connect({.cluster = cluster}));
  TACTUS_TRY(stock(db));
  TACTUS_TRY_ASSIGN(const int sold, sell_kits(db));
  std::cout << "sold " << sold << " of " << kOrders << " kits\n";

  TACTUS_TRY(db.call("inventory.receive", TypedArgs("bolt", 2, 10)));
  const tactus::CallOptions reading{.delivery = tactus::Delivery::kReadOnly};
  TACTUS_TRY_ASSIGN(const std::string shelf, db.call("inventory.on_shelf", TypedArgs(2), reading));
  TACTUS_TRY_ASSIGN(const std::string low, db.call("inventory.fewer_than", TypedArgs(10), reading));
  std::cout << "on shelf 2:\n" << shelf << "fewer than 10:\n" << low;
  return {};
}

}  // namespace
}  // namespace inventory

int main(int argc, char** argv) {
  const tactus::Result<void> result = inventory::run(argc > 1 ? argv[1] : "");
  if (!result.ok()) std::cerr << "inventory: " << result.error().message << '\n';
  return result.ok() ? 0 : 1;
}
