// A node's account of its memory: what each use takes, and whether there is room for more.
#pragma once

#include <array>
#include <atomic>
#include <mutex>
#include <string_view>

#include "server/epoch/version_store.h"
#include "server/memory/allowances.h"
#include "server/memory/credit_ledger.h"
#include "server/memory/turn_queue.h"
#include "server/store/store.h"

namespace tactus {

// Subtraction that stops at zero.
constexpr uint64_t less(uint64_t from, uint64_t amount) {
  return from > amount ? from - amount : 0;
}

// Each byte has one use. Those before kFree count towards memory_limit.
enum class MemoryUse : uint8_t {
  kRows,          // Keys, values and headers of users' rows.
  kIndexes,       // Tree nodes, hash buckets, and the objects that hold them.
  kTombstones,    // Deleted rows that a rollback, a snapshot or a checkpoint may still need.
  kOutcomes,      // Of calls, so that each takes effect once.
  kBeforeImages,  // For rollback and for snapshots.
  kFree,          // Resident, and ready for rows.
  kWorking,       // Large transactions' read sets, write buffers and results.
  kRequests,
  kReplies,
  kCache,
};

// In the enum's order.
inline constexpr std::array<std::string_view, 10> kMemoryUseNames{
    "rows", "indexes", "tombstones", "outcomes", "before_images",
    "free", "working", "requests",   "replies",  "cache"};

using MemoryByUse = std::array<uint64_t, kMemoryUseNames.size()>;

// Thread-safe. It lives as long as the node.
class MemoryBudget {
 public:
  MemoryBudget(const Store& store, VersionStore& versions)
      : store_(store), arena_(store.arena()), versions_(versions) {}

  uint64_t limit() const { return arena_.limit_bytes(); }

  // All that counts towards the limit.
  uint64_t data_bytes() const;

  // The part of that which is freed as the horizon advances: tombstones and before-images.
  uint64_t history_bytes() const;

  // Gives up the oldest snapshot if the data is well past the limit. Writes in place take no
  // credit, but their before-images add up. Call it after each commit.
  void limit_history() {
    if (data_bytes() > limit() + allowance::arena(limit()) / 4) versions_.give_up_oldest_snapshot();
  }

  MemoryByUse by_use() const;

  const Store& store() const { return store_; }
  VersionStore& versions() const { return versions_; }
  CreditLedger& ledger() { return ledger_; }

  // Each worker reports how its queue of tombstones has changed.
  void add_tombstones(int64_t count, int64_t row_bytes) {
    add(MemoryUse::kTombstones, row_bytes);
    tombstone_count_.fetch_add(static_cast<uint64_t>(count), std::memory_order_relaxed);
  }

  // The stamp of the catalogue's head when no dropped table was last found to have rows.
  Stamp purged_catalogue() const { return Stamp(purged_catalogue_.load()); }
  void set_purged_catalogue(Stamp head) { purged_catalogue_.store(head.word()); }

  // The owners of outcomes, requests, replies and the cache report their bytes here.
  // The other uses are measured.
  void add(MemoryUse use, int64_t bytes) {
    reported_[raw(use)].fetch_add(static_cast<uint64_t>(bytes), std::memory_order_relaxed);
  }
  void set(MemoryUse use, uint64_t bytes) {
    reported_[raw(use)].store(bytes, std::memory_order_relaxed);
  }
  uint64_t reported(MemoryUse use) const {
    return reported_[raw(use)].load(std::memory_order_relaxed);
  }

  // Takes memory for a running transaction. Returns false, and takes none, if all of them together
  // would have more than their allowance and the part of the limit that the data does not use.
  [[nodiscard]] bool reserve_working(uint64_t bytes);
  void release_working(uint64_t bytes) { add(MemoryUse::kWorking, -static_cast<int64_t>(bytes)); }

  // The most that one transaction could reserve now, if no other had any.
  uint64_t most_working() const;

  // The calls that wait for working memory.
  TurnQueue& turns() { return turns_; }

  // Why the node is refusing writes, as a clause such as "its rows and indexes fill memory_limit".
  // Empty unless it has refused one, and has not had room since.
  std::string_view refusal_cause() const { return describe(ledger_.refusing_for()); }

 private:
  uint64_t tombstone_queue_bytes() const;

  const Store& store_;
  const Arena& arena_;
  VersionStore& versions_;
  CreditLedger ledger_{*this};
  std::atomic<uint64_t> tombstone_count_ = 0;
  std::atomic<uint64_t> purged_catalogue_ = Stamp().word();
  std::array<std::atomic<uint64_t>, kMemoryUseNames.size()> reported_{};
  TurnQueue turns_;
};

}  // namespace tactus
