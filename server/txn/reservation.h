// One call's share of its node's working memory.
#pragma once

#include "server/txn/worker_context.h"

namespace tactus {

// Belongs to one fiber. A call waits for memory only while it has no memory and no lock, so those
// who have some never wait for it, and no deadlock can form.
class Reservation {
 public:
  explicit Reservation(WorkerContext& worker);
  Reservation(const Reservation&) = delete;
  Reservation& operator=(const Reservation&) = delete;
  ~Reservation() { release(); }

  // What every fiber may use without reserving it.
  size_t free_bytes() const { return free_bytes_; }

  // The most that the call could have now, if no other had any.
  size_t most_bytes() const;

  // Raises the reservation until it covers `bytes` in all. Returns false rather than wait.
  [[nodiscard]] bool try_cover(size_t bytes) {
    return bytes <= free_bytes_ + reserved_ || try_raise(bytes);
  }

  // Gives up the reservation, waits for the call's turn, and reserves several times `bytes`, or
  // else all that there is. So a call runs short only a few times. Returns false at the deadline.
  [[nodiscard]] bool await(size_t bytes, Instant deadline);

  void release();

 private:
  bool try_raise(size_t bytes);

  WorkerContext& worker_;
  MemoryBudget& budget_;
  const size_t free_bytes_;
  size_t reserved_ = 0;
};

}  // namespace tactus
