// What a transaction asks of a primary under two-phase locking.
#pragma once

#include <string_view>

#include "server/cache/page.h"
#include "server/peer/request_handlers.h"
#include "server/protocol/two_pl/lock_mode.h"

namespace tactus {

// Blocking: a LockRequester, a count, and that many LockSteps, each with its sized key. The reply
// is how many were granted. If all were, it goes on for each step. One that fetches gets a
// FetchAnswer, and perhaps the row. One that takes the lock word gets the reply to a kLockRequest.
inline constexpr RequestKind kLockStepsRequest{6};

// Blocking: a LockRequester, a RowQuery and a range. The reply is a RangeAnswer and a page.
inline constexpr RequestKind kLockRangeRequest{7};

// The id of a LockRequester, all of whose locks are released.
inline constexpr RequestKind kUnlockNotice{8};

// A reply to a blocking request stays small, because any number of them may be queued at once. With
// kTooLarge the locks are held, and the asker reads the rows with an ordinary request.
enum class FetchAnswer : uint8_t { kRowFollows, kCopyIsCurrent, kTooLarge };
enum class RangeAnswer : uint8_t { kRefused, kPageFollows, kTooLarge };

inline constexpr size_t kMaxStepsPerRequest = 1024;

// When a write to a B+tree's row needs the gaps beside it: an insert does if the key is absent, and
// a delete if it is present.
enum class GapRule : uint8_t { kNever, kIfAbsent, kIfPresent, kAlways };

// One lock, and what else to do at the primary once it is held. It travels as its bytes.
struct LockStep {
  LockName name;
  LockMode mode = 0;  // None if the step is only for the gaps.
  GapRule gaps = GapRule::kNever;
  uint8_t fetches = 0;          // The reply has the row.
  uint8_t takes_lock_word = 0;  // An install needs the row's lock word as well as its lock.
  uint32_t value_size = 0;      // For the placeholder, if the lock word is taken for a new row.
  PageVersion copy;             // Of the row's page, if the asker has cached it.
};

struct KeyedStep {
  LockStep step;
  std::string_view key;  // Empty above the level of rows.
};

inline LockName lock_name_of(const RowName& row) {
  return LockName::of_row(row.table, row.partition, row.key_hash);
}

inline RowName row_name_of(const LockName& row) {
  return RowName::of(row.table, row.partition, row.key_hash);
}

}  // namespace tactus
