// Bringing many cache lines in at once.
//
// An access that misses the TLB holds up the instructions behind it until its page has been found,
// which under virtualisation takes as long as the cache miss itself. Only those that are close
// enough to be in the pipeline together overlap. So addresses are gathered first, then loaded in a
// loop that does nothing else. A prefetch instruction will not do for that: the core drops it when
// some two dozen misses are in flight.
#pragma once

#include <array>
#include <span>
#include <utility>

#include "server/store/racy.h"

namespace tactus {

// Gathers addresses, then loads them in one burst. A run is a range of bytes: issue() loads its
// first line, and complete() the others. Every address must be mapped; what it holds may change at
// any time.
class Prefetches {
 public:
  static constexpr size_t kCapacity = 256;

  // A position in the sequence of runs: the number that have been added so far.
  using Mark = uint64_t;

  Prefetches() = default;
  Prefetches(const Prefetches&) = delete;

  // Call this before adding up to `count` lines or runs. `count` is at most kCapacity.
  void make_room(size_t count) {
    if (static_cast<size_t>(end_of_lines_ - lines_.data()) + count > kCapacity) issue();
    if (added_ - completed_ + count > kCapacity) completed_ = added_;
  }

  void add_line(const void* address) { *end_of_lines_++ = address; }

  // A run of bytes; `bytes` is not zero.
  void add(const void* address, size_t bytes) {
    add_line(address);
    runs_[added_++ % kCapacity] = {static_cast<const char*>(address), bytes - 1};
  }

  Mark mark() const { return added_; }

  // Loads every line that was added, and the first line of each run.
  void issue() {
    const std::span lines(lines_.data(), std::exchange(end_of_lines_, lines_.data()));
    issued_ = added_;
    ++bursts_;
#pragma GCC unroll 4
    for (const void* line : lines) load_line(line);
  }

  // Loads the remaining lines of the runs before `mark`, which must have been issued. It also
  // prefetches a few of the runs after the mark, so that they arrive while the caller works.
  [[gnu::always_inline]] void complete(Mark mark) {
    Mark next = completed_;
    for (; next < mark; ++next)
      runs_[next % kCapacity].for_each_later_line([](auto* line) { load_line(line); });
    const Mark end = std::min(issued_, mark + kRunsAhead);
    for (size_t bytes = 0; next < end && bytes < kBytesAhead; ++next) {
      runs_[next % kCapacity].for_each_later_line([](auto* line) { prefetch_line(line); });
      bytes += runs_[next % kCapacity].last;
    }
    completed_ = next;
  }

  // How often issue() has been called.
  uint64_t bursts() const { return bursts_; }

 private:
  static constexpr size_t kRunsAhead = 16;
  static constexpr size_t kBytesAhead = 24 * kCacheLineBytes;

  struct Run {
    [[gnu::always_inline]] void for_each_later_line(auto touch) const {
      for (size_t done = kCacheLineBytes; done < last; done += kCacheLineBytes) touch(start + done);
      touch(start + last);
    }

    const char* start;
    size_t last;
  };

  std::array<const void*, kCapacity> lines_;
  const void** end_of_lines_ = lines_.data();
  Mark added_ = 0;
  Mark issued_ = 0;
  Mark completed_ = 0;
  uint64_t bursts_ = 0;
  std::array<Run, kCapacity> runs_;  // A ring.
};

}  // namespace tactus
