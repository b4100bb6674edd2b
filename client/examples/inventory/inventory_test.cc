// Tests the procedures with no cluster. A Sandbox works as well under any test framework.
#include <iostream>

#include "inventory.h"
#include "tactus/sandbox.h"

namespace inventory {
namespace {

using tactus::Result;

// `wanted` is the call's result, or its error's message.
Result<void> expect(const Result<std::string>& reply, const std::string& wanted) {
  const std::string& got = reply.ok() ? *reply : reply.error().message;
  if (got == wanted) return {};
  return tactus::Error{tactus::ErrorCode::kAborted, "wanted '" + wanted + "', got '" + got + "'"};
}

Result<void> run(const std::string& plugin) {
  tactus::Sandbox db;
  TACTUS_TRY(db.load(plugin));
  for (const tactus::Table& table : kTables) TACTUS_TRY(db.create_table(table.name()));
  TACTUS_TRY(db.transact([](tactus::Context& txn) {
    kItems.put(txn, "bolt", {.shelf = 1, .count = 5});
    kItems.put(txn, "nut", {.shelf = 1, .count = 1});
  }));

  // An order that cannot be filled takes nothing.
  TACTUS_TRY(expect(db.call("inventory.pick", {"bolt", "nut", "nut"}), "out of stock: nut"));
  TACTUS_TRY(expect(db.call("inventory.fewer_than", {"6"}), "nut 1\nbolt 5\n"));

  // An item that runs out leaves both indexes.
  TACTUS_TRY(expect(db.call("inventory.pick", {"bolt", "nut"}), ""));
  TACTUS_TRY(expect(db.call("inventory.on_shelf", {"1"}), "bolt 4\n"));
  TACTUS_TRY(expect(db.call("inventory.fewer_than", {"5"}), "bolt 4\n"));

  // An item that moves is found only at its new place.
  TACTUS_TRY(expect(db.call("inventory.receive", {"bolt", "2", "6"}), "10"));
  TACTUS_TRY(expect(db.call("inventory.on_shelf", {"1"}), ""));
  TACTUS_TRY(expect(db.call("inventory.on_shelf", {"2"}), "bolt 10\n"));
  TACTUS_TRY(expect(db.call("inventory.fewer_than", {"10"}), ""));

  return expect(db.call("inventory.receive", {"bolt", "2", "4294967290"}), "too many to count");
}

}  // namespace
}  // namespace inventory

int main(int argc, char** argv) {
  const tactus::Result<void> result = inventory::run(argc > 1 ? argv[1] : "inventory.so");
  if (!result.ok()) std::cerr << "inventory_test: " << result.error().message << '\n';
  return result.ok() ? 0 : 1;
}
