#include "server/txn/reservation.h"

#include <algorithm>
#include <limits>

namespace tactus {
namespace {

constexpr size_t kFreeBytes = size_t{128} << 10;
constexpr size_t kMaxBytes = size_t{2} << 30;  // Stops a runaway procedure early on a large node.
constexpr size_t kGrowthAfterWait = 4;
constexpr Duration kShortestPoll = std::chrono::microseconds(20);
constexpr Duration kLongestPoll = std::chrono::milliseconds(1);

}  // namespace

Reservation::Reservation(WorkerContext& worker)
    : worker_(worker),
      budget_(worker.memory),
      free_bytes_(shrinkable(worker.chaos, "txn.free_working_bytes", kFreeBytes)) {}

size_t Reservation::most_bytes() const { return std::min(kMaxBytes, budget_.most_working()); }

bool Reservation::try_raise(size_t bytes) {
  if (bytes > most_bytes()) return false;
  if (reserved_ == 0) {
    // A simulation's transactions are too small to fill the budget, so it lowers this mark instead.
    const uint64_t crowded = shrinkable(worker_.chaos, "txn.crowded_working_bytes",
                                        std::numeric_limits<uint64_t>::max());
    if (budget_.turns().holds_back_newcomers() ||
        budget_.reported(MemoryUse::kWorking) + bytes > crowded)
      return false;
  }
  if (!budget_.reserve_working(bytes - free_bytes_ - reserved_)) return false;
  reserved_ = bytes - free_bytes_;
  return true;
}

bool Reservation::await(size_t bytes, Instant deadline) {
  release();
  reach(worker_.chaos, "txn.waits_for_memory");
  TurnQueue::Place place(budget_.turns());
  for (Duration poll = kShortestPoll;; poll = std::min(2 * poll, kLongestPoll)) {
    // Sleeping first lets the worker seal epochs between two long runs.
    worker_.scheduler.sleep(poll);
    if (worker_.scheduler.now() > deadline) return false;
    if (!place.is_first()) continue;
    const size_t wanted = std::min(kGrowthAfterWait * bytes, most_bytes());
    if (budget_.reserve_working(wanted)) {
      reserved_ = wanted;
      return true;
    }
    place.hold_back_newcomers();
  }
}

void Reservation::release() {
  if (reserved_ != 0) budget_.release_working(std::exchange(reserved_, 0));
}

}  // namespace tactus
