// A row's place in the order of commits.
#pragma once

#include <cstdint>

#include "common/ids.h"

namespace tactus {

// The epoch in the high 42 bits and a tick in the low 20. It grows with each write to a key, also
// across a delete. Zero is a key that has never been written.
enum class Version : uint64_t {};

inline constexpr unsigned kTickBits = 20;

constexpr Epoch epoch_of(Version version) { return Epoch{raw(version) >> kTickBits}; }
constexpr Version first_version_of(Epoch epoch) { return Version{raw(epoch) << kTickBits}; }
constexpr Version next(Version version) { return Version{raw(version) + 1}; }

// The content of a row's `wts` word.
class Stamp {
 public:
  constexpr Stamp() = default;  // The stamp of a key that has never been written.
  constexpr explicit Stamp(uint64_t word) : word_(word) {}
  constexpr Stamp(Version version, bool present)
      : word_(raw(version) << 2 | (present ? kPresent : 0)) {}

  constexpr Version version() const { return Version{word_ >> 2}; }
  constexpr Epoch epoch() const { return epoch_of(version()); }
  // False for a tombstone, and for the placeholder of an insert that has not committed.
  constexpr bool present() const { return (word_ & kPresent) != 0; }
  // True while a writer is copying new bytes into the row.
  constexpr bool busy() const { return (word_ & kBusy) != 0; }
  constexpr Stamp made_busy() const { return Stamp(word_ | kBusy); }
  constexpr uint64_t word() const { return word_; }

  friend constexpr bool operator==(Stamp, Stamp) = default;

 private:
  static constexpr uint64_t kBusy = 1;
  static constexpr uint64_t kPresent = 2;

  uint64_t word_ = 0;
};

}  // namespace tactus
