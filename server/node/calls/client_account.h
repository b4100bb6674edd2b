// The memory that a node holds for one client, as a part of what it holds for all of them.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

namespace tactus {

// What all clients have of one kind of memory, such as replies. Thread-safe.
class ClientPool {
 public:
  ClientPool(size_t limit_bytes, size_t share_bytes)
      : limit_(static_cast<int64_t>(limit_bytes)), share_(static_cast<int64_t>(share_bytes)) {}

  bool has_room() const { return within_shares_.load(std::memory_order_relaxed) < limit_; }
  uint64_t bytes() const {
    return static_cast<uint64_t>(std::max<int64_t>(within_shares_ + beyond_shares_, 0));
  }

 private:
  friend class ClientAccount;

  const int64_t limit_;
  const int64_t share_;
  // One large call can take a client past its share. That stops the client, but only its share
  // counts against the limit, so that it does not stop the others too.
  std::atomic<int64_t> within_shares_ = 0;
  std::atomic<int64_t> beyond_shares_ = 0;
};

// One client's part of a pool, which outlives it. Thread-safe.
class ClientAccount {
 public:
  explicit ClientAccount(ClientPool& pool) : pool_(pool) {}

  size_t share_bytes() const { return static_cast<size_t>(pool_.share_); }
  bool within_share() const { return bytes_.load(std::memory_order_relaxed) < pool_.share_; }
  bool has_room() const { return within_share() && pool_.has_room(); }

  // The size of the client's last result, if that was large. Its next call is charged so much as it
  // starts, since its result is likely to be as large.
  uint32_t expected_bytes() const { return expected_bytes_.load(std::memory_order_relaxed); }
  void expect(uint32_t bytes) { expected_bytes_.store(bytes, std::memory_order_relaxed); }

  // Records that something which took `before` bytes now takes `after`.
  void change(size_t before, size_t after) {
    const int64_t more = static_cast<int64_t>(after) - static_cast<int64_t>(before);
    if (more == 0) return;
    const int64_t held = bytes_.fetch_add(more, std::memory_order_relaxed);
    const int64_t within = std::min(held + more, pool_.share_) - std::min(held, pool_.share_);
    if (within != 0) pool_.within_shares_.fetch_add(within, std::memory_order_relaxed);
    if (within != more) pool_.beyond_shares_.fetch_add(more - within, std::memory_order_relaxed);
  }

 private:
  ClientPool& pool_;
  std::atomic<int64_t> bytes_ = 0;
  std::atomic<uint32_t> expected_bytes_ = 0;
};

}  // namespace tactus
