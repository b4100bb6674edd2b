// Composite keys whose bytes sort as their parts do.
//
//   txn.get(orders, Key(warehouse, district, order));
//   txn.scan(orders, KeyRange::prefix(warehouse, district).reversed().limit(1));
//   auto parts = decode_key<uint16_t, uint8_t, uint32_t>(row.key);
//
// The bytes hold no types, so a part must have the same type wherever it is used:
//   integer, enum, bool   big-endian in its own size; a signed one with its top bit flipped
//   float, double         likewise, in IEEE 754 total order (-0.0 is below 0.0)
//   string                its bytes, with 00 written as 00 ff, and then 00 00
//   std::tuple            its parts in turn
//   RawBytes              as they are; only as the last part
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <compare>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <tuple>
#include <type_traits>
#include <utility>

#include "tactus/table.h"

namespace tactus {

// Bytes that go into a key unchanged. In KeyRange::prefix() they match the start of a string part,
// if they hold no zero byte.
struct RawBytes {
  std::string_view bytes;
};

namespace key_detail {

template <typename T>
concept Number = (std::is_arithmetic_v<T> || std::is_enum_v<T>) && sizeof(T) <= 8;

template <typename T>
using Bits = std::tuple_element_t<std::bit_width(sizeof(T)) - 1,
                                  std::tuple<uint8_t, uint16_t, uint32_t, uint64_t>>;

template <typename T>
inline constexpr Bits<T> kTopBit = Bits<T>{1} << (8 * sizeof(T) - 1);

template <typename T>
inline constexpr bool kIsTuple = false;
template <typename... Parts>
inline constexpr bool kIsTuple<std::tuple<Parts...>> = true;

// Plain char sorts as in a string, whatever its sign on this platform.
template <typename T>
inline constexpr bool kHasSign = std::is_signed_v<T> && !std::is_same_v<T, char>;

// An unsigned number that sorts as `value` does.
template <Number T>
constexpr Bits<T> to_ordered(T value) {
  if constexpr (std::is_enum_v<T>) {
    return to_ordered(static_cast<std::underlying_type_t<T>>(value));
  } else {
    const auto bits = std::bit_cast<Bits<T>>(value);
    if (std::is_floating_point_v<T> && (bits & kTopBit<T>) != 0) return ~bits;
    return kHasSign<T> ? bits ^ kTopBit<T> : bits;
  }
}

template <Number T>
constexpr T from_ordered(Bits<T> bits) {
  if constexpr (std::is_enum_v<T>) {
    return static_cast<T>(from_ordered<std::underlying_type_t<T>>(bits));
  } else if constexpr (std::is_same_v<T, bool>) {
    return bits != 0;
  } else {
    const bool negative = std::is_floating_point_v<T> && (bits & kTopBit<T>) == 0;
    if (kHasSign<T>) bits = static_cast<Bits<T>>(negative ? ~bits : bits ^ kTopBit<T>);
    return std::bit_cast<T>(bits);
  }
}

// Between the host's byte order and big-endian, in either direction.
template <typename Unsigned>
constexpr Unsigned big_endian(Unsigned bits) {
  if (std::endian::native == std::endian::big) return bits;
  return static_cast<Unsigned>(__builtin_bswap64(bits) >> (64 - 8 * sizeof bits));
}

template <typename T>
struct Owned {
  using Type = T;
};
template <>
struct Owned<std::string_view> {
  using Type = std::string;
};
template <>
struct Owned<RawBytes> {
  using Type = std::string;
};
template <typename... Parts>
struct Owned<std::tuple<Parts...>> {
  using Type = std::tuple<typename Owned<Parts>::Type...>;
};

}  // namespace key_detail

// What a part of type T decodes to: T, with std::string in place of each view.
template <typename T>
using DecodedKey = typename key_detail::Owned<T>::Type;

// An encoded key. It uses the heap only beyond kInlineBytes.
class Key {
 public:
  static constexpr size_t kInlineBytes = 56;

  Key() {}  // Not defaulted, so that Key{} does not clear the buffer.
  template <typename... Parts>
  explicit Key(const Parts&... parts) {
    (append(parts), ...);
  }
  Key(const Key& other) { append(other); }
  Key& operator=(const Key& other) {
    if (this != &other) clear().append(other);
    return *this;
  }

  template <key_detail::Number T>
  Key& append(T number) {
    const auto bits = key_detail::big_endian(key_detail::to_ordered(number));
    std::memcpy(extend(sizeof bits), &bits, sizeof bits);
    return *this;
  }

  Key& append(std::string_view text) {
    for (size_t zero = text.find('\0'); zero != std::string_view::npos; zero = text.find('\0')) {
      append(RawBytes{text.substr(0, zero)}).append(uint16_t{0x00ff});
      text.remove_prefix(zero + 1);
    }
    return append(RawBytes{text}).append(uint16_t{0});
  }

  // Appends bytes unchanged. They must not lie inside this key, whose buffer may move.
  Key& append(RawBytes raw) {
    if (!raw.bytes.empty())
      std::memcpy(extend(raw.bytes.size()), raw.bytes.data(), raw.bytes.size());
    return *this;
  }

  Key& append(const Key& parts) { return append(RawBytes{parts.view()}); }

  template <typename... Parts>
  Key& append(const std::tuple<Parts...>& parts) {
    std::apply([this](const auto&... part) { (this->append(part), ...); }, parts);
    return *this;
  }

  Key& clear() {
    size_ = 0;
    return *this;
  }

  std::string_view view() const { return {heap_ ? heap_.get() : inline_.data(), size_}; }
  operator std::string_view() const { return view(); }
  size_t size() const { return size_; }

  friend bool operator==(const Key& left, const Key& right) { return left.view() == right.view(); }
  friend std::strong_ordering operator<=>(const Key& left, const Key& right) {
    return left.view() <=> right.view();
  }

 private:
  char* extend(size_t bytes) {
    const size_t start = size_;
    if (bytes > capacity_ - start) grow(start + bytes);
    size_ = start + bytes;
    return (heap_ ? heap_.get() : inline_.data()) + start;
  }

  void grow(size_t needed) {
    auto larger = std::make_unique_for_overwrite<char[]>(2 * needed);
    std::memcpy(larger.get(), view().data(), size_);
    heap_ = std::move(larger);
    capacity_ = 2 * needed;
  }

  size_t size_ = 0;
  size_t capacity_ = kInlineBytes;
  std::unique_ptr<char[]> heap_;
  std::array<char, kInlineBytes> inline_;
};

// A Range that owns its bounds.
class KeyRange {
 public:
  // Every key.
  KeyRange() = default;

  // from <= key < to. An empty `to` has no bound.
  KeyRange(const Key& from, const Key& to) : from_(from), to_(to) {}

  // The keys that start with these parts.
  template <typename... Parts>
  static KeyRange prefix(const Parts&... parts) {
    KeyRange range;
    (range.from_.append(parts), ...);
    std::string_view stem = range.from_.view();
    while (!stem.empty() && stem.back() == '\xff') stem.remove_suffix(1);
    if (!stem.empty()) {
      range.to_.append(RawBytes{stem.substr(0, stem.size() - 1)});
      range.to_.append(static_cast<uint8_t>(static_cast<uint8_t>(stem.back()) + 1));
    }
    return range;
  }

  KeyRange& starting_at(const Key& from) {
    from_ = from;
    return *this;
  }
  KeyRange& limit(size_t rows) {
    limit_ = rows;
    return *this;
  }
  KeyRange& reversed() {
    reverse_ = true;
    return *this;
  }

  // The Range refers to this object's bounds, so it is valid only while this object lives.
  operator Range() const { return {from_.view(), to_.view(), limit_, reverse_}; }

 private:
  Key from_;
  Key to_;
  size_t limit_ = std::numeric_limits<size_t>::max();
  bool reverse_ = false;
};

// Takes the parts of a key in turn. Once one is missing or malformed, ok() is false and the parts
// that follow mean nothing.
class KeyReader {
 public:
  explicit KeyReader(std::string_view key) : rest_(key) {}

  bool ok() const { return ok_; }
  std::string_view rest() const { return rest_; }

  template <typename T>
  DecodedKey<T> read() {
    if constexpr (key_detail::Number<T>) {
      key_detail::Bits<T> bits = 0;
      if (require(sizeof bits)) {
        std::memcpy(&bits, rest_.data(), sizeof bits);
        rest_.remove_prefix(sizeof bits);
      }
      return key_detail::from_ordered<T>(key_detail::big_endian(bits));
    } else if constexpr (key_detail::kIsTuple<T>) {
      return read_parts(static_cast<T*>(nullptr));
    } else if constexpr (std::is_same_v<T, RawBytes>) {
      return std::string(std::exchange(rest_, {}));
    } else {
      return read_text();
    }
  }

 private:
  bool require(size_t bytes) { return ok_ = ok_ && rest_.size() >= bytes; }

  template <typename... Parts>
  DecodedKey<std::tuple<Parts...>> read_parts(std::tuple<Parts...>* /*tag*/) {
    return DecodedKey<std::tuple<Parts...>>{read<Parts>()...};  // Braces fix the order.
  }

  std::string read_text() {
    std::string text;
    while (true) {
      const size_t zero = std::min(rest_.find('\0'), rest_.size());
      if (!require(zero + 2)) return text;
      const char marker = rest_[zero + 1];
      text.append(rest_.substr(0, zero));
      rest_.remove_prefix(zero + 2);
      if (marker == '\0') return text;
      ok_ = marker == '\xff';
      text.push_back('\0');
    }
  }

  std::string_view rest_;
  bool ok_ = true;
};

// Returns the parts of a key, or nothing unless the key consists of exactly these types.
template <typename... Parts>
std::optional<DecodedKey<std::tuple<Parts...>>> decode_key(std::string_view key) {
  KeyReader reader(key);
  auto parts = reader.read<std::tuple<Parts...>>();
  if (!reader.ok() || !reader.rest().empty()) return std::nullopt;
  return parts;
}

}  // namespace tactus
