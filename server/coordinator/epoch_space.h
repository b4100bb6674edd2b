// Hands out epoch numbers, of which a row's version has room for only so many.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>

#include "common/chaos.h"
#include "common/ids.h"
#include "server/store/version.h"

namespace tactus::coordination {

// No ceiling is above this. A stamp keeps two bits for itself, and the highest marks a free row.
inline constexpr uint64_t kEpochLimit = (uint64_t{1} << (62 - kTickBits)) - 1;

// How far the recorded ceiling runs ahead of the epochs.
inline constexpr uint64_t kEpochHeadroom = uint64_t{1} << 20;

constexpr uint64_t epochs_left(Epoch from) {
  return kEpochLimit - std::min(raw(from), kEpochLimit);
}

// Each view skips the headroom of the last. So the headroom shrinks near the limit, which leaves
// an operator thousands of views in which to take a backup.
inline uint64_t epoch_headroom(Epoch from, Chaos* chaos) {
  constexpr uint64_t kLeast = 4096;
  constexpr uint64_t kViewsSpared = 1024;
  return std::min(shrinkable(chaos, "coordinator.epoch_headroom", kEpochHeadroom),
                  std::max(kLeast, epochs_left(from) / kViewsSpared));
}

// The ceiling for epochs that begin at `from`. Nothing if the numbers are used up.
inline std::optional<Epoch> ceiling_above(Epoch from, Chaos* chaos) {
  const uint64_t headroom = epoch_headroom(from, chaos);
  if (headroom > epochs_left(from)) return std::nullopt;
  return Epoch{raw(from) + headroom};
}

constexpr bool epochs_are_running_out(Epoch ceiling) {
  return epochs_left(ceiling) < kEpochLimit / 8;
}

}  // namespace tactus::coordination
