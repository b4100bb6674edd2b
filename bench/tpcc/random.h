// The random values of TPC-C: clauses 2.1.6 and 4.3.2.
#pragma once

#include "bench/tpcc/schema.h"
#include "common/random.h"

namespace tactus::bench::tpcc {

// The constants C of NURand. Those for last names must differ by 65 to 119, and not by 96 or 112.
inline constexpr uint32_t kLastNameConstantAtLoad = 157;
inline constexpr uint32_t kLastNameConstantAtRun = 223;
inline constexpr uint32_t kCustomerConstant = 259;
inline constexpr uint32_t kItemConstant = 7911;

inline constexpr uint32_t kLastNames = 1000;

template <typename T>
T uniform(Random& random, uint64_t low, uint64_t high) {
  return static_cast<T>(random.between(low, high));
}

inline uint32_t nurand(Random& random, uint32_t a, uint32_t low, uint32_t high, uint32_t constant) {
  const auto pattern = uniform<uint32_t>(random, 0, a);
  return ((pattern | uniform<uint32_t>(random, low, high)) + constant) % (high - low + 1) + low;
}

inline CustomerId random_customer(Random& random) {
  return static_cast<CustomerId>(nurand(random, 1023, 1, kCustomers, kCustomerConstant));
}

inline ItemId random_item(Random& random) { return nurand(random, 8191, 1, kItems, kItemConstant); }

inline uint32_t random_last_name(Random& random, uint32_t constant) {
  return nurand(random, 255, 0, kLastNames - 1, constant);
}

// One syllable for each digit of a number below kLastNames.
inline Text<16> last_name(uint32_t number) {
  static constexpr std::array<std::string_view, 10> kSyllables{
      "BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING"};
  Text<16> name{};
  char* out = name.data();
  for (const uint32_t digit : {number / 100, number / 10 % 10, number % 10}) {
    out = std::ranges::copy(kSyllables[digit], out).out;
  }
  return name;
}

}  // namespace tactus::bench::tpcc
