// A node's locks under two-phase locking: who holds what, and who may wait for whom.
#pragma once

#include <absl/container/flat_hash_map.h>
#include <absl/container/inlined_vector.h>

#include <array>
#include <atomic>
#include <functional>
#include <mutex>
#include <vector>

#include "common/clock.h"
#include "server/protocol/two_pl/lock_mode.h"

namespace tactus {

// A transaction that asks for a lock. It travels between nodes as its bytes.
//
// Most transactions follow wait-die: one waits only for younger ones, and otherwise is refused. An
// `ordered` transaction first takes locks in the one global order, and while it does so it waits
// for anybody. That closes no cycle, because nobody waits for an ordered transaction except in that
// order.
struct LockRequester {
  uint64_t id = 0;                // The run's lock word.
  Duration wait_die_timestamp{};  // When its call first ran. The earlier one is the older.
  Duration max_wait{};            // How long one wait may last.
  uint32_t ordered = 0;
  uint32_t in_order = 0;  // This request is one of those in the global order.
};

// Thread-safe. A holder that wants a stronger mode is served first, and then the waiters in their
// order of arrival.
class LockTable {
 public:
  enum class Verdict : uint8_t { kGranted, kWaiting, kRefused };

  struct Answer {
    Verdict verdict = Verdict::kGranted;
    LockMode before = 0;  // What the requester held before this request.
  };

  // Where to say that a wait is over.
  struct Waiter {
    unsigned worker = 0;
    uint64_t ticket = 0;
  };

  // `wake` is called on any thread, when take_ended() has something for a worker.
  LockTable(unsigned workers, std::function<void(unsigned worker)> wake);

  // Adds to the rights that the requester holds. After kWaiting, end_wait() must follow.
  Answer request(const LockName& name, LockMode mode, const LockRequester& requester,
                 Waiter waiter);

  // Withdraws the request if it still waits, and says whether it was granted.
  bool end_wait(const LockName& name, LockMode mode, uint64_t id);

  // Returns the rights that are left.
  LockMode release(const LockName& name, LockMode rights, uint64_t id);

  bool holds(const LockName& name, LockMode mode, uint64_t id) const;

  // All the rights that anybody holds.
  LockMode held(const LockName& name) const;

  // The tickets whose requests have been granted or refused since the last call.
  std::vector<uint64_t> take_ended(unsigned worker);

 private:
  struct Entry {
    uint64_t id = 0;
    Duration wait_die_timestamp{};
    uint64_t ticket = 0;
    uint8_t worker = 0;
    bool ordered = false;
    bool in_order = false;
    LockMode held = 0;
    LockMode wanted = 0;
  };
  using Queue = absl::InlinedVector<Entry, 1>;
  using Queues = absl::flat_hash_map<LockName, Queue, LockName::Hash>;

  struct alignas(64) Shard {
    mutable std::mutex mutex;
    Queues queues;
  };

  struct alignas(64) Mailbox {
    std::atomic<bool> has_mail = false;
    std::mutex mutex;
    std::vector<uint64_t> tickets;
  };

  static constexpr size_t kShards = 64;

  static size_t shard_of(const LockName& name) { return (LockName::Hash()(name) >> 32) % kShards; }
  static Verdict judge(const Queue& queue, const Entry& entry);
  void settle(Queues& queues, Queues::iterator place);
  void notify(const Entry& entry);

  std::array<Shard, kShards> shards_;
  std::vector<Mailbox> mailboxes_;
  std::function<void(unsigned)> wake_;
};

}  // namespace tactus
