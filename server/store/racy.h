// Tools for memory that is read optimistically: while it may change, and validated afterwards.
#pragma once

#include <sched.h>

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <string_view>

#include "server/store/short_bytes.h"

namespace tactus {

inline constexpr size_t kCacheLineBytes = 64;

// A field that is loaded and stored atomically, but with no ordering.
template <typename T>
class Racy {
 public:
  [[gnu::always_inline]] T get() const { return __atomic_load_n(&value_, __ATOMIC_RELAXED); }
  [[gnu::always_inline]] void set(T value) { __atomic_store_n(&value_, value, __ATOMIC_RELAXED); }

 private:
  T value_;
};

#ifdef __SANITIZE_THREAD__

// The forms for ThreadSanitizer. It does not support fences, and takes only atomic accesses as
// intended races. On x86-64 a compiler barrier gives the ordering that order_accesses() promises.
inline void order_accesses() { std::atomic_signal_fence(std::memory_order_seq_cst); }

inline void racy_copy(char* to, const char* from, size_t size) {
  for (size_t i = 0; i < size; ++i) {
    __atomic_store_n(to + i, __atomic_load_n(from + i, __ATOMIC_RELAXED), __ATOMIC_RELAXED);
  }
}

inline void racy_copy_medium(char* to, const char* from, size_t size) { racy_copy(to, from, size); }

inline int racy_compare(const char* left, const char* right, size_t size) {
  for (size_t i = 0; i < size; ++i) {
    const auto byte = static_cast<unsigned char>(__atomic_load_n(left + i, __ATOMIC_RELAXED));
    if (const int order = byte - static_cast<unsigned char>(right[i]); order != 0) return order;
  }
  return 0;
}

inline bool racy_same(const char* left, std::string_view right) {
  return racy_compare(left, right.data(), right.size()) == 0;
}

#else

// Keeps loads before later loads, and stores before later stores.
inline void order_accesses() { std::atomic_thread_fence(std::memory_order_acq_rel); }

[[gnu::always_inline]] inline void racy_copy(char* to, const char* from, size_t size) {
  copy_short(to, {from, size});
}

[[gnu::always_inline]] inline void racy_copy_medium(char* to, const char* from, size_t size) {
  copy_medium(to, {from, size});
}

// As same_short(), where `left` may be changing.
[[gnu::always_inline]] inline bool racy_same(const char* left, std::string_view right) {
  return same_short(left, right);
}

// As memcmp(), where `left` may be changing.
inline int racy_compare(const char* left, const char* right, size_t size) {
  return size == 0 ? 0 : std::memcmp(left, right, size);
}

#endif

// In assembly, because g++ drops calls to a function that does nothing but __builtin_prefetch().
[[gnu::always_inline]] inline void prefetch_line(const void* address) {
  asm volatile("prefetcht0 %a0" : : "p"(address));
}

// As prefetch_line(), but never dropped. The address must be mapped.
[[gnu::always_inline]] inline void load_line(const void* address) {
  unsigned unused = 0;
  asm volatile("movzbl %a1, %0" : "=r"(unused) : "p"(address));
}

// `size` is not zero.
inline void prefetch_bytes(const void* address, size_t size) {
  const char* bytes = static_cast<const char*>(address);
  for (size_t done = 0; done < size; done += kCacheLineBytes) prefetch_line(bytes + done);
  prefetch_line(bytes + size - 1);
}

// One pause of a waiting reader. It makes no system call, because the reader may be inside a
// hardware transaction, which a system call would abort.
inline void spin() { __builtin_ia32_pause(); }

// How a writer waits for a lock: it spins briefly, then yields the core, which the holder may need.
class SpinThenYield {
 public:
  void wait() {
    if (++spins_ % kSpinsPerYield == 0) {
      sched_yield();
    } else {
      spin();
    }
  }

 private:
  static constexpr unsigned kSpinsPerYield = 128;

  unsigned spins_ = 0;
};

// A lock for a few hundred nanoseconds of work.
class SpinLock {
 public:
  bool try_lock() {
    return !held_.load(std::memory_order_relaxed) &&
           !held_.exchange(true, std::memory_order_acquire);
  }
  void lock() {
    for (SpinThenYield waiter; !try_lock();) waiter.wait();
  }
  void unlock() { held_.store(false, std::memory_order_release); }

 private:
  std::atomic<bool> held_ = false;
};

// A counter that is odd while the data that it guards is changing. Zeroed memory is a valid,
// unlocked SequenceLock.
class SequenceLock {
 public:
  // Waits out a writer, and returns what to pass to unchanged() or try_upgrade().
  uint64_t begin_read() const {
    for (;; spin()) {
      if (const uint64_t seen = count_.load(); seen % 2 == 0) return seen;
    }
  }
  bool unchanged(uint64_t seen) const {
    order_accesses();
    return count_.load(std::memory_order_relaxed) == seen;
  }

  // Takes the lock if nothing has changed since begin_read() returned `seen`. It is sequentially
  // consistent, so a reader that starts later waits for the change and sees all of it.
  bool try_upgrade(uint64_t seen) { return count_.compare_exchange_strong(seen, seen + 1); }
  void lock() {
    for (SpinThenYield waiter; !try_upgrade(count_.load() & ~uint64_t{1});) waiter.wait();
  }
  // A lock in fresh memory may be given any even count, before it is first taken.
  bool is_new() const { return count_.load(std::memory_order_relaxed) == 0; }
  void start_from(uint64_t count) { count_.store(count, std::memory_order_relaxed); }

  void unlock() {
    count_.store(count_.load(std::memory_order_relaxed) + 1, std::memory_order_release);
  }

 private:
  std::atomic<uint64_t> count_ = 0;
};

}  // namespace tactus
