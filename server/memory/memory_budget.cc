#include "server/memory/memory_budget.h"

#include "server/epoch/tombstone_queue.h"

namespace tactus {

uint64_t MemoryBudget::tombstone_queue_bytes() const {
  return tombstone_count_.load(std::memory_order_relaxed) * sizeof(TombstoneRef);
}

uint64_t MemoryBudget::data_bytes() const {
  return arena_.used_bytes() + store_.heap_bytes() + versions_.bytes() + tombstone_queue_bytes();
}

uint64_t MemoryBudget::history_bytes() const {
  return versions_.bytes() + reported(MemoryUse::kTombstones) + tombstone_queue_bytes();
}

MemoryByUse MemoryBudget::by_use() const {
  MemoryByUse bytes{};
  for (size_t use = 0; use < bytes.size(); ++use) bytes[use] = reported_[use].load();
  const auto of = [&](MemoryUse use) -> uint64_t& { return bytes[raw(use)]; };
  const Arena::Usage usage = arena_.usage();
  const uint64_t used = arena_.used_bytes();
  // A key that is deleted twice is in the queue twice.
  const uint64_t in_rows = less(used, usage.index_bytes + of(MemoryUse::kOutcomes));
  const uint64_t deleted = std::min(of(MemoryUse::kTombstones), in_rows);
  of(MemoryUse::kRows) = in_rows - deleted;
  of(MemoryUse::kIndexes) = usage.index_bytes + store_.heap_bytes();
  of(MemoryUse::kTombstones) = deleted + tombstone_queue_bytes();
  of(MemoryUse::kBeforeImages) = versions_.bytes();
  of(MemoryUse::kFree) = less(usage.resident_bytes, used);
  return bytes;
}

bool MemoryBudget::reserve_working(uint64_t bytes) {
  std::atomic<uint64_t>& working = reported_[raw(MemoryUse::kWorking)];
  const uint64_t most = most_working();
  for (uint64_t held = working.load(); bytes <= less(most, held);) {
    if (working.compare_exchange_weak(held, held + bytes)) return true;
  }
  return false;
}

uint64_t MemoryBudget::most_working() const {
  return allowance::working(limit()) + less(limit(), data_bytes());
}

}  // namespace tactus
