// A block is a run of rows whose keys and values follow from a few numbers. The tests' model of a
// table is a list of blocks, so it stays small however many rows the table has.
#pragma once

#include <charconv>
#include <cstdint>
#include <cstring>
#include <stdexcept>
#include <string>
#include <string_view>

#include "common/random.h"
#include "tactus/table.h"

namespace tactus::memory_test {

// A key begins with its block's id and its row's index, both big-endian in this many bytes.
inline constexpr size_t kKeyPartBytes = 4;

inline uint32_t key_part(std::string_view key, size_t part) {
  uint32_t number = 0;
  for (const unsigned char byte : key.substr(part * kKeyPartBytes, kKeyPartBytes)) {
    number = number << 8 | byte;
  }
  return number;
}

struct Block {
  uint32_t id = 0;
  uint32_t count = 0;   // Rows have indexes below this. An absent block has a count of zero.
  uint32_t stride = 1;  // Only the rows whose index is a multiple of this exist.
  uint32_t version = 0;
  uint32_t least = 0;  // The sizes of the values lie from `least` to `most`.
  uint32_t most = 0;
  uint32_t key_bytes = 0;

  // Takes the fields in order, with a comma between each two.
  static Block parse(std::string_view text) {
    Block block;
    const char* next = text.data();
    const char* const end = next + text.size();
    for (uint32_t* field : {&block.id, &block.count, &block.stride, &block.version, &block.least,
                            &block.most, &block.key_bytes}) {
      const auto [stop, error] = std::from_chars(next, end, *field);
      if (error != std::errc()) throw std::invalid_argument("not a block: " + std::string(text));
      next = stop == end ? end : stop + 1;
    }
    return block;
  }

  bool has(uint32_t index) const { return index < count && index % stride == 0; }
  uint32_t rows() const { return (count + stride - 1) / stride; }

  std::string key(uint32_t index) const {
    std::string key(key_bytes, '.');
    const uint64_t number = uint64_t{id} << 32 | index;
    for (size_t i = 0; i < sizeof number; ++i) key[i] = static_cast<char>(number >> (56 - 8 * i));
    return key;
  }

  size_t value_bytes(uint32_t index) const { return Random(seed(index)).between(least, most); }

  std::string value(uint32_t index) const {
    const size_t size = value_bytes(index);
    std::string value(size + sizeof(uint64_t), '\0');
    uint64_t word = seed(index);
    for (size_t at = 0; at < size; at += sizeof word) {
      std::memcpy(&value[at], &word, sizeof word);
      word += 0x9e3779b97f4a7c15;
    }
    value.resize(size);
    return value;
  }

 private:
  uint64_t seed(uint32_t index) const { return mix(mix(uint64_t{id} << 32 | index) + version); }
};

// Turns the rows of `before` into those of `after`, which has the same id and size of key. `txn` is
// a procedure's Context or a client's Transaction.
template <typename Txn>
void change(Txn& txn, const Table& table, const Block& before, const Block& after) {
  for (uint32_t index = 0; index < before.count; index += before.stride) {
    if (!after.has(index)) txn.erase(table, before.key(index));
  }
  for (uint32_t index = 0; index < after.count; index += after.stride) {
    if (before.has(index) && before.version == after.version) continue;
    txn.put(table, after.key(index), after.value(index));
  }
}

}  // namespace tactus::memory_test
