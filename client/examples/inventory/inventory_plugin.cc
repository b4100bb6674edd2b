// No procedure here touches an index: kItems keeps them in step with the rows.
#include <limits>

#include "inventory.h"
#include "tactus/procedure.h"

namespace inventory {
namespace {

using tactus::Args;
using tactus::Context;
using tactus::Key;
using tactus::KeyRange;
using tactus::Outcome;

// Adds to an item's stock, all of which is then on that shelf. Returns the new count.
Outcome receive(Context& txn, Args args) {
  const auto decoded = tactus::decode_args<std::string, uint32_t, uint32_t>(args);
  if (!decoded) return txn.abort("usage: inventory.receive NAME SHELF COUNT");
  const auto& [name, shelf, count] = *decoded;

  const uint32_t held = kItems.get(txn, name).value_or(Item{}).count;
  if (count > std::numeric_limits<uint32_t>::max() - held) return txn.abort("too many to count");
  kItems.put(txn, name, {.shelf = shelf, .count = held + count});
  return txn.commit(tactus::encode_value(held + count));
}

// Takes one of each item, or nothing. An item that runs out is no longer listed.
Outcome pick(Context& txn, Args args) {
  if (args.empty()) return txn.abort("usage: inventory.pick NAME...");
  for (const std::string_view wanted : args) {
    const std::string name(wanted);
    std::optional<Item> item = kItems.get(txn, name);
    if (!item || item->count == 0) return txn.abort("out of stock: " + name);
    if (--item->count == 0) {
      kItems.erase(txn, name);
    } else {
      kItems.put(txn, name, *item);
    }
  }
  return txn.commit();
}

// A line for each item: its name, then its count.
Outcome list(Context& txn, const Index& index, const tactus::Range& range) {
  std::string lines;
  kItems.find(txn, index, range, [&](const std::string& name, const Item& item) {
    lines += name + " " + std::to_string(item.count) + "\n";
  });
  return txn.commit(lines);
}

Outcome on_shelf(Context& txn, Args args) {
  const auto decoded = tactus::decode_args<uint32_t>(args);
  if (!decoded) return txn.abort("usage: inventory.on_shelf SHELF");
  return list(txn, kByShelf, KeyRange::prefix(std::get<0>(*decoded)));
}

// The scarcest first.
Outcome fewer_than(Context& txn, Args args) {
  const auto decoded = tactus::decode_args<uint32_t>(args);
  if (!decoded) return txn.abort("usage: inventory.fewer_than COUNT");
  return list(txn, kByCount, KeyRange(Key(), Key(std::get<0>(*decoded))));
}

}  // namespace
}  // namespace inventory

TACTUS_PLUGIN(registry) {
  constexpr tactus::ProcedureOptions kReadOnly{.isolation = tactus::ProcedureIsolation::kReadOnly};
  registry.add_procedure("inventory.receive", inventory::receive);
  registry.add_procedure("inventory.pick", inventory::pick);
  registry.add_procedure("inventory.on_shelf", inventory::on_shelf, kReadOnly);
  registry.add_procedure("inventory.fewer_than", inventory::fewer_than, kReadOnly);
}
