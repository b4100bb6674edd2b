// YCSB's keys, and records whose every byte can be checked.
//
// A record is its fields in order, each after its 32-bit length unless all have the same. A field
// is printable text: a counter in base 64, then characters that follow from the key, the field's
// number and the counter. A read-modify-write adds one to the counter, so a lost update shows in
// the sum.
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
[[gnu::always_inline]] inline char* write_decimal(char* out, uint64_t number) {
  if (number >= 100'000'000) [[unlikely]] {
    return std::to_chars(out, out + 20, number).ptr;
  }
  // Split the number into two groups of four digits, then four of two, then eight digits. The
  // groups lie side by side in one word, with the first digit in the lowest byte.
  const uint64_t high = static_cast<uint32_t>(number) / 10'000;
  const uint64_t fours = high | (number - 10'000 * high) << 32;
  const uint64_t hundreds = (fours * 10'486 >> 20) & 0x7f0000007f;
  const uint64_t twos = hundreds | (fours - 100 * hundreds) << 16;
  const uint64_t tens = (twos * 103 >> 10) & 0x000f000f000f000f;
  const uint64_t digits = tens | (twos - 10 * tens) << 8;
  const int zeros = std::countr_zero(digits | uint64_t{1} << 56) / 8;
  write_fixed(out, (digits + kZeros) >> 8 * zeros);
  return out + 8 - zeros;
}

// write_key() writes "user" and the row's number, or the hash of it, and returns the end. It needs
// this much room.
inline constexpr size_t kKeyRoom = 4 + std::max<size_t>(kMaxZeroPadding, 20);
[[gnu::always_inline]] inline char* write_key(char* out, const Config& config, uint64_t row) {
  char* const digits = write_raw(out, "user");
  const size_t count = write_decimal(digits, config.ordered_keys ? row : fnv_hash(row)) - digits;
  if (count >= config.zero_padding) [[likely]] {
    return digits + count;
  }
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

// The length of a field's counter. A field of fewer than twice as many bytes gives half its length
// to the counter.
inline constexpr size_t kCounterBytes = 5;

// Counters start below this, which leaves them room to count.
inline constexpr uint32_t kFreshCounters = 1 << 29;

inline constexpr uint64_t kDigitBits = 0x3f3f3f3f3f3f3f3f;

// digits_of() spreads a counter into its base-64 digits, a byte each and the lowest first.
// number_of() is its inverse.
constexpr uint64_t digits_of(uint64_t counter) {
  const uint64_t pairs =
      (counter & 0xfff) | (counter & 0xfff000) << 4 | (counter & 0x3f000000) << 8;
  return (pairs & 0x3f003f003f) | (pairs & 0x0fc00fc0) << 2;
}
constexpr uint32_t number_of(uint64_t digits) {
  const uint64_t pairs = (digits & 0x3f003f003f) | (digits & 0x3f003f00) >> 2;
  return (pairs & 0xfff) | (pairs >> 4 & 0xfff000) | (pairs >> 8 & 0x3f000000);
}

constexpr size_t counter_bytes_in(size_t length) { return std::min(kCounterBytes, length / 2); }
constexpr uint64_t digit_bits_in(size_t length) {
  return kDigitBits & ((uint64_t{1} << 8 * counter_bytes_in(length)) - 1);
}

[[gnu::always_inline]] inline uint64_t digits_in(std::string_view field) {
  uint64_t text = 0;
  if (field.size() >= sizeof text) {
    std::memcpy(&text, field.data(), sizeof text);
  } else {
    write_raw(reinterpret_cast<char*>(&text), field);
  }
  // Each byte less '0', modulo 64, without a borrow between bytes.
  return ((text & kDigitBits) + (0x4040404040404040 - kZeros)) & digit_bits_in(field.size());
}

inline uint32_t counter_of(std::string_view field) { return number_of(digits_in(field)); }

// write_digits(), write_field() and write_next_field() write a field and return its end. They may
// overwrite this many bytes beyond it.
inline constexpr size_t kFieldSlack = 8;

[[gnu::always_inline]] inline char* write_digits(char* out, size_t length, uint64_t key_hash,
                                                 uint32_t field, uint64_t digits) {
  digits &= digit_bits_in(length);
  write_fixed(out, digits + kZeros);
  uint64_t state = key_hash + (uint64_t{field} << 32 | number_of(digits));
  for (size_t at = counter_bytes_in(length); at < length; at += 8) {
    state = mix(state);
    write_fixed(out + at, (state & kDigitBits) + kZeros);
  }
  return out + length;
}

inline char* write_field(char* out, size_t length, uint64_t key_hash, uint32_t field,
                         uint32_t counter) {
  return write_digits(out, length, key_hash, field, digits_of(counter));
}

// Writes a field as long as `old`, with a counter that is one higher.
[[gnu::always_inline]] inline char* write_next_field(char* out, std::string_view old,
                                                     uint64_t key_hash, uint32_t field) {
  // Setting the bits between the digits makes the addition carry from one digit to the next.
  return write_digits(out, old.size(), key_hash, field, (digits_in(old) | ~kDigitBits) + 1);
}

struct RecordFormat {
  uint32_t fields;
  uint32_t field_bytes;  // Zero if the lengths vary.

  static RecordFormat of(const Config& config) {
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

  // The sum of the counters, or nothing if any byte is wrong. `scratch` has room for the record and
  // kFieldSlack.
  std::optional<uint64_t> verify(std::string_view record, uint64_t key_hash, char* scratch) const {
    Reader rest(record);
    uint64_t counters = 0;
    for (uint32_t number = 0; number < fields; ++number) {
      const std::string_view stored = take_field(rest);
      const uint32_t counter = counter_of(stored);
      write_field(scratch, stored.size(), key_hash, number, counter);
      if (stored.empty() || stored != std::string_view(scratch, stored.size())) return std::nullopt;
      counters += counter;
    }
    return rest.empty() ? std::optional(counters) : std::nullopt;
  }
};

}  // namespace tactus::bench::ycsb
