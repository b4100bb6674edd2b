// YCSB's keys, and records whose every byte can be checked.
//
// A record is its fields in order, each after its 32-bit length unless all have the same. A field
// is printable text: a stamp in base 64, then characters that follow from the key, the field's
// number and the stamp. A read-modify-write adds one to the stamp, so a lost update shows in the
// sum.
#pragma once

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

// "user" and the row's number, or the hash of it.
class KeyName {
 public:
  KeyName(const Config& config, uint64_t row) {
    char* const digits = write_raw(text_.data(), "user");
    size_ = std::to_chars(digits, text_.end(), config.ordered_keys ? row : fnv_hash(row)).ptr -
            text_.data();
    if (const size_t count = size_ - 4; count < config.zero_padding) {
      std::memmove(digits + config.zero_padding - count, digits, count);
      std::memset(digits, '0', config.zero_padding - count);
      size_ = 4 + config.zero_padding;
    }
  }

  operator std::string_view() const { return {text_.data(), size_}; }

 private:
  std::array<char, 4 + kMaxZeroPadding> text_;
  size_t size_;
};

// A field of fewer than twice as many bytes has a stamp of half its length.
inline constexpr size_t kStampBytes = 5;

// Stamps start below this, which leaves them room to count.
inline constexpr uint32_t kFreshStamps = 1 << 29;

inline uint32_t stamp_of(std::string_view field) {
  uint32_t stamp = 0;
  for (size_t i = std::min(kStampBytes, field.size() / 2); i > 0; --i) {
    stamp = stamp << 6 | ((field[i - 1] - '0') & 0x3f);
  }
  return stamp;
}

// Writes `length` bytes and returns their end. It may overwrite kFieldSlack more.
inline constexpr size_t kFieldSlack = 8;
inline char* write_field(char* out, size_t length, uint64_t key_hash, uint32_t field,
                         uint32_t stamp) {
  const size_t digits = std::min(kStampBytes, length / 2);
  stamp &= (1U << 6 * digits) - 1;
  for (size_t i = 0; i < digits; ++i) out[i] = static_cast<char>('0' + (stamp >> 6 * i & 0x3f));
  uint64_t state = key_hash + (uint64_t{field} << 32 | stamp);
  for (size_t at = digits; at < length; at += 8) {
    state = mix(state);
    write_fixed(out + at, (state & 0x3f3f3f3f3f3f3f3f) + 0x3030303030303030);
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
