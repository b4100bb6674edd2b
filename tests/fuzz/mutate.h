// Small random changes to an input.
#pragma once

#include <algorithm>
#include <array>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/random.h"

namespace tactus::fuzz {

// At or beside a power of two, where limits and overflows lie.
inline uint64_t edge_number(Random& random) {
  const uint64_t shift = random.below(65);
  return (shift == 64 ? 0 : uint64_t{1} << shift) + random.below(3) - 1;
}

// `other` is a second input, to borrow from.
inline void mutate(std::string& input, std::string_view other, Random& random) {
  constexpr std::string_view kSyntax = "\"\\x n\n[]=,#:0-9\xff\xc2\x80";
  const size_t at = random.below(input.size() + 1);
  const size_t length = 1 + random.below(uint64_t{1} << random.below(7));
  Buffer bytes;
  switch (random.below(10)) {
    case 0:
    case 1:
      if (at < input.size()) input[at] = static_cast<char>(input[at] ^ (1 << random.below(8)));
      break;
    case 2:
      input.replace(at, 1, 1, static_cast<char>(random.below(256)));
      break;
    case 3:
    case 4:
      bytes.put_fixed(edge_number(random));
      input.replace(at, std::min(length, bytes.size()), bytes.view().substr(0, length));
      break;
    case 5:
      bytes.put_varint(edge_number(random));
      input.replace(at, random.below(2) == 0 ? 1 : bytes.size(), bytes.view());
      break;
    case 6:
      input.insert(at, 1, kSyntax[random.below(kSyntax.size())]);
      break;
    case 7:
      input.erase(at, random.below(8) == 0 ? std::string::npos : length);
      break;
    default:
      const std::string_view piece = other.substr(random.below(other.size() + 1), length);
      input.replace(at, random.below(2) * piece.size(), piece);
  }
}

}  // namespace tactus::fuzz
