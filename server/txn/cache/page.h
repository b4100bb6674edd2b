// What a primary and a node that caches its rows both know of a page.
#pragma once

#include <cstdint>

#include "common/clock.h"
#include "server/txn/locks/lock_mode.h"
#include "server/txn/transaction.h"

namespace tactus {

// A page is the rows that shared a hash bucket or a B+tree leaf when one of them was first asked
// for. It keeps them through later splits, so that a row is in one page only.
inline constexpr size_t kMaxPageRows = 64;

// Some of a page's rows, by their places in it.
using RowMask = uint64_t;

struct PageVersion {
  uint64_t page = 0;  // No other page of the view has this number, and none has zero.
  uint64_t version = 0;
};

// A lent page is this, and then for each row a RowState and its sized key and value.
struct PageHeader {
  PageVersion copy;
  uint64_t generation = 0;  // Of the lease under which its lock is retained.
};

// The moment before a node asked for pages.
struct PageRequest {
  uint64_t recalls_heard = 0;
  Instant sent;
};

inline LockName name_of(const Access& access) {
  return LockName::of_row(access.table, access.partition, access.key.hash);
}

}  // namespace tactus
