// Keys, rows and arguments of a fixed size, with no allocation and no formatting.
#pragma once

#include <array>
#include <concepts>
#include <cstring>
#include <new>
#include <stdexcept>
#include <string>

#include "tactus/procedure.h"

namespace tactus::bench {

// Unsigned numbers, encoded as by tactus::Key, in a value whose size is known when compiling.
template <size_t Size>
struct PackedKey {
  std::array<char, Size> bytes;

  operator std::string_view() const { return {bytes.data(), Size}; }
};

template <std::unsigned_integral... Parts>
PackedKey<(sizeof(Parts) + ...)> pack_key(Parts... parts) {
  PackedKey<(sizeof(Parts) + ...)> key;
  char* out = key.bytes.data();
  const auto append = [&out](auto part) {
    const uint64_t swapped = __builtin_bswap64(uint64_t{part} << (64 - 8 * sizeof part));
    std::memcpy(out, &swapped, sizeof part);
    out += sizeof part;
  };
  (append(parts), ...);
  return key;
}

// The part of a key that starts at `offset`; zero if the key is too short for it.
template <std::unsigned_integral Part>
Part key_part(std::string_view key, size_t offset) {
  if (key.size() < offset + sizeof(Part)) return 0;
  uint64_t value = 0;
  for (const char byte : key.substr(offset, sizeof(Part))) {
    value = value << 8 | static_cast<unsigned char>(byte);
  }
  return static_cast<Part>(value);
}

template <typename T>
  requires std::is_trivially_copyable_v<T>
std::string_view bytes_of(const T& value) {
  return {reinterpret_cast<const char*>(&value), sizeof value};
}

// Nothing unless the bytes are there and are exactly a T.
template <typename T>
  requires std::is_trivially_copyable_v<T>
std::optional<T> unpack(std::optional<std::string_view> bytes) {
  if (!bytes || bytes->size() != sizeof(T)) return std::nullopt;
  T value;
  std::memcpy(static_cast<void*>(&value), bytes->data(), sizeof value);
  return value;
}

// throw_bad_row() and throw_bad_argument() end the transaction as aborted.

[[noreturn, gnu::cold, gnu::noinline]] inline void throw_bad_row(const Table& table) {
  throw std::runtime_error("a row of " + std::string(table.name()) +
                           " is missing or damaged; run tactus-bench with --reload");
}

[[noreturn, gnu::cold, gnu::noinline]] inline void throw_bad_argument() {
  throw std::invalid_argument("this procedure takes a packed argument, as tactus-bench sends it");
}

template <typename Input>
Input input_of(Args args) {
  if (args.size() != 1 || args[0].size() != sizeof(Input)) throw_bad_argument();
  return *unpack<Input>(args[0]);
}

// Decodes a row, and aborts if it is missing or of the wrong size. Row::kTable names its table.
template <typename Row>
Row row_of(const std::optional<std::string_view>& value) {
  if (!value || value->size() != sizeof(Row)) throw_bad_row(Row::kTable);
  Row row;
  std::memcpy(static_cast<void*>(&row), value->data(), sizeof row);
  return row;
}

template <typename Row>
void put_row(Context& txn, std::string_view key, const Row& row) {
  static_assert(std::has_unique_object_representations_v<Row>, "padding would be stored");
  txn.put(Row::kTable, key, bytes_of(row));
}

template <typename Row>
void insert_row(Context& txn, std::string_view key, const Row& row) {
  static_assert(std::has_unique_object_representations_v<Row>, "padding would be stored");
  if (!txn.insert(Row::kTable, key, bytes_of(row))) throw_bad_row(Row::kTable);
}

// Gathers look-ups for Context::get_many(), in the transaction's own memory.
class Batch {
 public:
  static constexpr size_t kKeyBytes = 8;

  // At most `capacity` rows are added.
  Batch(Context& txn, size_t capacity) : txn_(txn) {
    char* memory = txn.allocate(capacity * (sizeof(Lookup) + kKeyBytes)).data();
    lookups_ = reinterpret_cast<Lookup*>(memory);
    keys_ = memory + capacity * sizeof(Lookup);
  }

  // add() copies the key and add_borrowed() does not. Both return the row's place in the batch.
  template <typename Row, size_t Size>
  size_t add(const PackedKey<Size>& key) {
    static_assert(Size <= kKeyBytes);
    char* copy = keys_ + size_ * kKeyBytes;
    std::memcpy(copy, key.bytes.data(), Size);
    return add_borrowed(Row::kTable, {copy, Size});
  }
  size_t add_borrowed(const Table& table, std::string_view key) {
    new (lookups_ + size_) Lookup{table, key, std::nullopt};
    return size_++;
  }

  // Reads the rows added since the last fetch.
  void fetch() {
    if (fetched_ < size_) txn_.get_many({lookups_ + fetched_, size_ - fetched_});
    fetched_ = size_;
  }

  size_t size() const { return size_; }
  const Lookup& operator[](size_t place) const { return lookups_[place]; }

  template <typename Row>
  Row row(size_t place) const {
    return row_of<Row>(lookups_[place].value);
  }

  // Replaces a row that was fetched.
  template <typename Row>
  void store(size_t place, const Row& row) const {
    put_row(txn_, lookups_[place].key, row);
  }

 private:
  Context& txn_;
  Lookup* lookups_;
  char* keys_;
  size_t size_ = 0;
  size_t fetched_ = 0;
};

// The argument of a procedure that loads or audits the rows numbered first <= n < end.
struct RowSpan {
  uint32_t first;
  uint32_t end;

  static constexpr uint32_t kMaxRows = 1 << 16;

  // Ends the transaction if the span is not one that tactus-bench would send.
  uint32_t checked_size() const {
    if (first > end || end - first > kMaxRows) throw_bad_argument();
    return end - first;
  }
};

}  // namespace tactus::bench
