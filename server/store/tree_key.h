// Keys as a B+tree compares them.
#pragma once

#include <cstdint>
#include <cstring>
#include <string_view>

namespace tactus {

// The start of a key as a number. Slices sort as their keys do, except that long keys may tie.
struct KeySlice {
  static constexpr uint8_t kBytes = 16;
  static constexpr uint8_t kLong = kBytes + 1;

  // Above every key.
  static constexpr KeySlice infinity() { return {~__uint128_t{0}, kLong + 1}; }

  static KeySlice of(std::string_view key) {
    const size_t size = key.size();
    const char* bytes = key.data();
    uint64_t high = 0;
    uint64_t low = 0;
    // Overlapping loads, which need no loop and stay inside the key.
    if (size >= 8) {
      const size_t end = size < kBytes ? size : kBytes;
      high = big_endian<uint64_t>(bytes);
      if (end > 8) low = big_endian<uint64_t>(bytes + end - 8) << 8 * (kBytes - end);
    } else if (size >= 4) {
      high = big_endian<uint32_t>(bytes) << 32 | big_endian<uint32_t>(bytes + size - 4)
                                                     << 8 * (8 - size);
    } else {
      for (size_t i = 0; i < size; ++i) high |= big_endian<uint8_t>(bytes + i) << 8 * (7 - i);
    }
    return {__uint128_t{high} << 64 | low, size < kLong ? static_cast<uint8_t>(size) : kLong};
  }

  bool is_long() const { return length == kLong; }

  // Whether this slice's key is certainly at most the other's. It is false where two long keys tie.
  bool surely_at_most(const KeySlice& other) const {
    return bits != other.bits ? bits < other.bits : length + unsigned{is_long()} <= other.length;
  }
  bool surely_below(const KeySlice& other) const {
    return bits != other.bits ? bits < other.bits : length < other.length;
  }

  __uint128_t bits = 0;  // Big-endian, padded with zeros.
  uint8_t length = 0;    // The key's length, or kLong if the key is longer than kBytes.

 private:
  template <typename T>
  static uint64_t big_endian(const char* bytes) {
    T value;
    std::memcpy(&value, bytes, sizeof value);
    return __builtin_bswap64(value) >> (64 - 8 * sizeof value);
  }
};

struct TreeKey {
  explicit TreeKey(std::string_view key) : slice(KeySlice::of(key)), bytes(key) {}

  // The exclusive end of a Range.
  static TreeKey upper_bound(std::string_view to) {
    TreeKey key(to);
    if (to.empty()) key.slice = KeySlice::infinity();
    return key;
  }

  KeySlice slice;
  std::string_view bytes;
};

}  // namespace tactus
