// Decides whether a history is strictly serializable, with each epoch a consistent snapshot.
#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "tests/sim/history/history.h"

namespace tactus::history {

enum class AnomalyKind : uint8_t {
  kG0,       // A cycle of overwrites.
  kG1a,      // A write that failed or was undone took effect.
  kG1b,      // A write that its own transaction replaced was read.
  kG1c,      // A cycle of overwrites and reads.
  kGSingle,  // A cycle with one read that was overwritten.
  kG2Item,   // A cycle with several.
  kPhantom,  // A cycle through a row that a scan did not return.
  kStaleRead,
  kLostWrite,
  kAppliedTwice,
  kTornValue,
  kWrongSnapshot,
  kBackwardDependency,  // Against the order of epochs.
  kEarlyReply,          // An epoch took a new write after one of its replies had left.
  kOwnWriteMissed,
  kMalformedScan,
};

std::string_view name_of(AnomalyKind kind);

struct Anomaly {
  AnomalyKind kind;
  std::string evidence;
};

// The first anomaly found. It reports only what no order of the transactions could explain; where
// blind writes and deletes leave a key's order open, it assumes none.
std::optional<Anomaly> check(const History& history);

}  // namespace tactus::history
