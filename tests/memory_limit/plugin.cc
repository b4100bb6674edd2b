// Procedures that write, check and scan blocks of rows.

#include "tactus/procedure.h"
#include "tests/memory_limit/block.h"

namespace tactus::memory_test {
namespace {

// memory.change TABLE BEFORE AFTER
Outcome change_block(Context& txn, Args args) {
  change(txn, args[0], Block::parse(args[1]), Block::parse(args[2]));
  return txn.commit();
}

// memory.read TABLE BLOCK: counts the block's rows that are as it says, and those that differ.
// Rows that are absent are in neither count.
Outcome read_block(Context& txn, Args args) {
  const Block block = Block::parse(args[1]);
  size_t right = 0;
  size_t wrong = 0;
  for (uint32_t index = 0; index < block.count; index += block.stride) {
    if (const std::optional<std::string_view> value = txn.get(args[0], block.key(index))) {
      ++(*value == block.value(index) ? right : wrong);
    }
  }
  return txn.commit(std::to_string(right) + "," + std::to_string(wrong));
}

// memory.scan TABLE LIMIT: counts the rows of one scan.
Outcome scan_table(Context& txn, Args args) {
  const size_t limit = std::stoull(std::string(args[1]));
  return txn.commit(std::to_string(txn.scan(args[0], {.limit = limit}).size()));
}

}  // namespace
}  // namespace tactus::memory_test

TACTUS_PLUGIN(registry) {
  registry.add_procedure("memory.change", tactus::memory_test::change_block);
  registry.add_procedure("memory.read", tactus::memory_test::read_block);
  registry.add_procedure("memory.scan", tactus::memory_test::scan_table);
}
