// hash_key(), inlined for short keys. It has a header of its own because xxHash's header is slow to
// compile.
#pragma once

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "common/routing.h"

namespace tactus {

[[gnu::flatten]] inline uint64_t hash_up_to_16(std::string_view key) {
  if (key.size() > 16) __builtin_unreachable();
  return XXH3_64bits(key.data(), key.size());
}

[[gnu::always_inline]] inline uint64_t hash_short(std::string_view key) {
  return key.size() > 16 ? hash_key(key) : hash_up_to_16(key);
}

}  // namespace tactus
