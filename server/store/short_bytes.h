// Copying and comparing strings that are mostly a few bytes long, with no call.
#pragma once

#include <cstdint>
#include <cstring>
#include <string_view>

namespace tactus {
namespace short_detail {

// copy_ends() and same_ends() handle a string that is one to two Words long, as its first and its
// last Word, which may overlap.

template <typename Word>
[[gnu::always_inline]] inline Word load(const char* from) {
  Word word;
  std::memcpy(&word, from, sizeof word);
  return word;
}

template <typename Word>
[[gnu::always_inline]] inline void copy_ends(char* to, const char* from, size_t size) {
  const size_t last = size - sizeof(Word);
  const Word head = load<Word>(from);
  const Word tail = load<Word>(from + last);
  std::memcpy(to, &head, sizeof head);
  std::memcpy(to + last, &tail, sizeof tail);
}

template <typename Word>
[[gnu::always_inline]] inline bool same_ends(const char* left, const char* right, size_t size) {
  const size_t last = size - sizeof(Word);
  return ((load<Word>(left) ^ load<Word>(right)) |
          (load<Word>(left + last) ^ load<Word>(right + last))) == 0;
}

}  // namespace short_detail

// Returns the end of the copy.
[[gnu::always_inline]] inline char* copy_short(char* to, std::string_view bytes) {
  using short_detail::copy_ends;
  const size_t size = bytes.size();
  if (size - 8 <= 8) {
    copy_ends<uint64_t>(to, bytes.data(), size);
  } else if (size > 32) {
    std::memcpy(to, bytes.data(), size);
  } else if (size > 16) {
    copy_ends<__uint128_t>(to, bytes.data(), size);
  } else if (size >= 4) {
    copy_ends<uint32_t>(to, bytes.data(), size);
  } else if (size >= 2) {
    copy_ends<uint16_t>(to, bytes.data(), size);
  } else if (size == 1) {
    *to = bytes[0];
  }
  return to + size;
}

// As copy_short(), but also avoids a call for up to 128 bytes, the size of a typical value. The
// price is more inlined code.
[[gnu::always_inline]] inline void copy_medium(char* to, std::string_view bytes) {
  const size_t size = bytes.size();
  if (size - 65 < 64) {
    std::memcpy(to, bytes.data(), 64);
    std::memcpy(to + size - 64, bytes.data() + size - 64, 64);
  } else if (size - 33 < 32) {
    std::memcpy(to, bytes.data(), 32);
    std::memcpy(to + size - 32, bytes.data() + size - 32, 32);
  } else {
    copy_short(to, bytes);
  }
}

// Whether `left` starts with the bytes of `right`.
[[gnu::always_inline]] inline bool same_short(const char* left, std::string_view right) {
  using short_detail::same_ends;
  const size_t size = right.size();
  if (size - 8 <= 8) return same_ends<uint64_t>(left, right.data(), size);
  if (size > 32) return std::memcmp(left, right.data(), size) == 0;
  if (size > 16) return same_ends<__uint128_t>(left, right.data(), size);
  if (size >= 4) return same_ends<uint32_t>(left, right.data(), size);
  if (size >= 2) return same_ends<uint16_t>(left, right.data(), size);
  return size == 0 || *left == right[0];
}

[[gnu::always_inline]] inline bool equal_short(std::string_view left, std::string_view right) {
  return left.size() == right.size() && same_short(left.data(), right);
}

}  // namespace tactus
