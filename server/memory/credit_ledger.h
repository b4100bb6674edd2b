// Decides which writes a node has room for.
//
// A copy cannot refuse a write that has been decided. So before a transaction decides, it takes
// credit for what its writes may allocate from every node that holds a copy. The credit stays
// outstanding until the writes have been applied there, and are counted by the node itself.
#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <string_view>

namespace tactus {

class MemoryBudget;

// What one transaction's writes need on one node.
struct MemoryNeed {
  uint64_t bytes = 0;   // All that they may yet allocate, with before-images and tombstones.
  uint64_t growth = 0;  // The part that stays as rows.
  uint64_t largest_block = 0;
  bool grows =
      false;  // True too if the growth is in placeholders, which the node has counted already.
};

struct CreditRequest {
  MemoryNeed need;
  uint64_t spare = 0;        // The credit that the asker still has.
  bool wants_spare = false;  // It would like more, for later transactions.
  bool is_last_try = false;  // It will not wait any longer.
};

enum class CreditVerdict : uint8_t {
  kGranted,
  kWait,  // The node is freeing memory. Ask again after an epoch or so.
  kRefused,
};

// Why there is no room.
enum class Shortage : uint8_t { kNone, kRows, kTransaction, kHistory, kFragmentation };

// A clause about the node, such as "its rows and indexes fill memory_limit".
std::string_view describe(Shortage shortage);

struct CreditReply {
  CreditVerdict verdict = CreditVerdict::kGranted;
  Shortage shortage = Shortage::kNone;
  uint64_t spare = 0;      // Granted beyond the need.
  uint64_t most_kept = 0;  // A holder returns used credit once it has more of it than this.
};

// Thread-safe.
class CreditLedger {
 public:
  explicit CreditLedger(MemoryBudget& memory) : memory_(memory) {}

  // Cancels all credit. Each worker of each member is one holder.
  void begin_view(unsigned holders);

  // With `is_dropping`, a dropped table may still have rows here.
  CreditReply ask(const CreditRequest& request, bool is_dropping);

  // Takes back credit that will not be used, or whose writes have been applied.
  void settle(uint64_t bytes);

  // Why the node is refusing writes. kNone unless it has refused one, and has not had room since.
  Shortage refusing_for() const;

  // Whether a write has waited for compaction since the last call.
  bool take_call_for_compaction() { return calls_for_compaction_.exchange(false); }

  // Whether a write has waited for a pinned arena's addresses since the last call.
  bool take_call_for_addresses() { return calls_for_addresses_.exchange(false); }

 private:
  struct Judgement {
    CreditVerdict verdict = CreditVerdict::kGranted;
    Shortage shortage = Shortage::kNone;
    bool needs_compaction = false;
  };

  Judgement judge(const MemoryNeed& need, bool is_dropping) const;

  MemoryBudget& memory_;
  std::atomic<bool> calls_for_compaction_ = false;
  std::atomic<bool> calls_for_addresses_ = false;

  mutable std::mutex mutex_;  // Guards the rest.
  unsigned holders_ = 1;
  uint64_t outstanding_ = 0;
  mutable std::optional<MemoryNeed> refused_;
};

}  // namespace tactus
