// YCSB's keys, and records whose every byte can be checked.
//
// A record is its fields in order, each after its 32-bit length unless all have the same. A field
// is printable text: a stamp in base 64, then characters that follow from the key, the field's
// number and the stamp. A read-modify-write adds one to the stamp, so a lost update shows in the
// sum.
#pragma once

#include <bit>
#include <charconv>
#include <optional>

#include "bench/ycsb/config.h"
#include "common/bytes.h"
#include "common/random.h"

namespace tactus::bench::ycsb {

// YCSB's hash: 64-bit FNV-1a of the number's eight bytes, lowest first, without its sign.
constexpr uint64_t fnv_hash(uint64_t number) {
  uint64_t hash = 0xcbf29ce484222325;
  for (int i = 0; i < 8; ++i, number >>= 8) hash = (hash ^ (number & 0xff)) * 0x100000001b3;
  return static_cast<int64_t>(hash) < 0 ? -hash : hash;
}

inline constexpr uint64_t kZeros = 0x3030303030303030;  // Eight of '0'.

// As std::to_chars(), with no branch on the length of a small number. Needs room for 20 bytes.
inline char* write_decimal(char* out, uint64_t number) {
  if (number >= 100'000'000) return std::to_chars(out, out + 20, number).ptr;
  // Halves, then quarters, then digits, side by side in one word with the first lowest.
  const uint64_t fours = number / 10'000 | number % 10'000 << 32;
  const uint64_t hundreds = (fours * 10'486 >> 20) & 0x7f0000007f;
  const uint64_t twos = hundreds | (fours - 100 * hundreds) << 16;
  const uint64_t tens = (twos * 103 >> 10) & 0x000f000f000f000f;
  const uint64_t digits = tens | (twos - 10 * tens) << 8;
  const int zeros = std::countr_zero(digits | uint64_t{1} << 56) / 8;
  write_fixed(out, (digits + kZeros) >> 8 * zeros);
  return out + 8 - zeros;
}

// Writes "user" and the row's number, or the hash of it, and returns their end.
inline constexpr size_t kKeyRoom = 4 + std::max<size_t>(kMaxZeroPadding, 20);
inline char* write_key(char* out, const Config& config, uint64_t row) {
  char* const digits = write_raw(out, "user");
  const size_t count = write_decimal(digits, config.ordered_keys ? row : fnv_hash(row)) - digits;
  if (count >= config.zero_padding) return digits + count;
  std::memmove(digits + config.zero_padding - count, digits, count);
  std::memset(digits, '0', config.zero_padding - count);
  return digits + config.zero_padding;
}

class KeyName {
 public:
  KeyName(const Config& config, uint64_t row)
      : size_(write_key(text_.data(), config, row) - text_.data()) {}

  operator std::string_view() const { return {text_.data(), size_}; }

 private:
  std::array<char, kKeyRoom> text_;
  size_t size_;
};

// A field of fewer than twice as many bytes has a stamp of half its length.
inline constexpr size_t kStampBytes = 5;

// Stamps start below this, which leaves them room to count.
inline constexpr uint32_t kFreshStamps = 1 << 29;

inline constexpr uint64_t kDigitBits = 0x3f3f3f3f3f3f3f3f;

inline uint32_t stamp_of(std::string_view field) {
  const size_t digits = std::min(kStampBytes, field.size() / 2);
  uint64_t text = 0;
  if (field.size() >= sizeof text) {
    std::memcpy(&text, field.data(), sizeof text);
  } else {
    write_raw(reinterpret_cast<char*>(&text), field);
  }
  // Each byte less '0', modulo 64, without a borrow between bytes.
  const uint64_t sixes = (text & kDigitBits) + (0x4040404040404040 - kZeros);
  uint32_t stamp = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < kStampBytes; ++i) stamp |= (sixes >> 2 * i) & (uint64_t{0x3f} << 6 * i);
  return stamp & ((1U << 6 * digits) - 1);
}

// Writes `length` bytes and returns their end. It may overwrite kFieldSlack more.
inline constexpr size_t kFieldSlack = 8;
inline char* write_field(char* out, size_t length, uint64_t key_hash, uint32_t field,
                         uint32_t stamp) {
  const size_t digits = std::min(kStampBytes, length / 2);
  stamp &= (1U << 6 * digits) - 1;
  uint64_t sixes = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < kStampBytes; ++i) sixes |= (stamp & (uint64_t{0x3f} << 6 * i)) << 2 * i;
  write_fixed(out, sixes + kZeros);
  uint64_t state = key_hash + (uint64_t{field} << 32 | stamp);
  for (size_t at = digits; at < length; at += 8) {
    state = mix(state);
    write_fixed(out + at, (state & kDigitBits) + kZeros);
  }
  return out + length;
}

struct Layout {
  uint32_t fields;
  uint32_t field_bytes;  // Zero if the lengths vary.

  static Layout of(const Config& config) {
    const bool constant = config.field_lengths.distribution == LengthDistribution::kConstant;
    return {config.fields, constant ? config.field_lengths.most : 0};
  }

  size_t prefix_bytes() const { return field_bytes == 0 ? sizeof(uint32_t) : 0; }

  char* write_prefix(char* out, uint32_t length) const {
    return field_bytes == 0 ? write_fixed(out, length) : out;
  }

  std::string_view take_field(Reader& record) const {
    return record.take(field_bytes == 0 ? record.fixed<uint32_t>() : field_bytes);
  }

  // The field, within the record; empty if the record is too short.
  std::string_view field(std::string_view record, uint32_t number) const {
    Reader rest(record);
    if (field_bytes != 0) {
      rest.take(size_t{number} * field_bytes);
    } else {
      for (uint32_t skipped = 0; skipped < number; ++skipped) take_field(rest);
    }
    return take_field(rest);
  }

  // The sum of the stamps, or nothing if any byte is wrong. `scratch` has room for the record and
  // kFieldSlack.
  std::optional<uint64_t> verify(std::string_view record, uint64_t key_hash, char* scratch) const {
    Reader rest(record);
    uint64_t stamps = 0;
    for (uint32_t number = 0; number < fields; ++number) {
      const std::string_view stored = take_field(rest);
      const uint32_t stamp = stamp_of(stored);
      write_field(scratch, stored.size(), key_hash, number, stamp);
      if (stored.empty() || stored != std::string_view(scratch, stored.size())) return std::nullopt;
      stamps += stamp;
    }
    return rest.empty() ? std::optional(stamps) : std::nullopt;
  }
};

}  // namespace tactus::bench::ycsb
