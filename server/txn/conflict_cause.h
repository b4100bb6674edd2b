// Why a run of a transaction lost, for the metrics.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace tactus {

enum class ConflictCause : uint8_t {
  kOther,
  kLockBusy,      // A row that it had to lock was locked or leased.
  kWriteChanged,  // A row that it wrote had changed since it read it, or since its snapshot.
  kReadChanged,   // A row that it only read had changed, or was locked.
  kRangeChanged,  // A range that it scanned had changed, or held a locked row.
  kTooLate,       // A transaction with a later timestamp had used the row.
};

// In the enum's order.
inline constexpr std::array<std::string_view, 6> kConflictCauseNames{
    "other", "lock_busy", "write_changed", "read_changed", "range_changed", "too_late"};

}  // namespace tactus
