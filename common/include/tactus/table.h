// How clients and procedures name tables and ranges of keys.
#pragma once

#include <cstddef>
#include <cstdint>
#include <limits>
#include <optional>
#include <string>
#include <string_view>

namespace tactus {

// A table's name, which it does not own. A constexpr Table costs nothing to look up.
class Table {
 public:
  constexpr Table() = default;
  constexpr Table(std::string_view name) : name_(name) {
    for (const char letter : name) hash_ = hash_ * 31 + static_cast<unsigned char>(letter);
  }
  constexpr Table(const char* name) : Table(std::string_view(name)) {}
  Table(const std::string& name) : Table(std::string_view(name)) {}

  constexpr std::string_view name() const { return name_; }
  constexpr uint32_t hash() const { return hash_; }

 private:
  std::string_view name_;
  uint32_t hash_ = 0;
};

enum class IndexKind : uint8_t {
  kBtree = 0,
  kHash = 1,  // Faster, and readable without the owner's CPU, but cannot be scanned.
};

enum class Partitioning : uint8_t {
  kByKey = 0,
  kByPrefix = 1,    // Rows of any tables whose keys share the prefix live together.
  kEverywhere = 2,  // Copied to every node: reads send no message, writes lock every copy.
};

struct TableOptions {
  IndexKind index = IndexKind::kBtree;
  Partitioning partitioning = Partitioning::kByKey;
  uint32_t prefix_bytes = 0;  // For kByPrefix. A shorter key is its own prefix.

  friend bool operator==(const TableOptions&, const TableOptions&) = default;
};

// The keys with from <= key < to, in byte order. An empty `to` has no bound.
struct Range {
  std::string_view from;
  std::string_view to;
  size_t limit = std::numeric_limits<size_t>::max();
  bool reverse = false;  // Highest key first; `limit` then keeps the highest.
};

struct Lookup {
  Table table;
  std::string_view key;
  std::optional<std::string_view> value;  // Set by get_many().
};

}  // namespace tactus
