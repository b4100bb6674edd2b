// Taking the lock words that this thread's CPU may not take: by a one-sided CAS, or by asking.
#pragma once

#include <span>

#include "server/txn/transaction.h"

namespace tactus {

// Tries once for each lock, with their round trips shared.
Result<void> lock_in_rounds(Txn& txn, std::span<RowLock* const> locks);

// The following serve local locks too.

// Turns the result of an attempt into the run's error, if it is one.
Result<void> result_of(Txn& txn, LockResult result, const RowLock& lock);

// The room that a placeholder needs for the access's value.
inline size_t size_to_reserve(const Access& access) {
  return access.change.kind == Change::Kind::kPut ? access.change.value.size() : 0;
}

inline RowQuery lock_query(const Txn& txn, const Access& access) {
  RowQuery query = txn.query(access.table, access.partition);
  query.expects_absence = access.fetched && !access.seen.present();
  return query;
}

}  // namespace tactus
