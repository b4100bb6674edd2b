// Times the log's syncs, so that the coordinator can compare this node's disk with the others.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <mutex>

#include "common/clock.h"

namespace tactus {

// A node with more to write is not slower for that, so each time is less what its bytes would take
// on a poor disk. Thread-safe, and never waits for the disk.
class SyncTimer {
 public:
  struct Reading {
    Duration mean{};     // Of the last few syncs.
    Duration pending{};  // Of the one that is under way.
  };

  void begin(Instant now, uint64_t bytes);
  void end(Instant now);
  Reading read(Instant now) const;

 private:
  Duration elapsed(Instant now) const;

  mutable std::mutex mutex_;
  Instant counts_from_ = kNever;
  std::array<Duration, 8> times_{};
  size_t count_ = 0;
};

}  // namespace tactus
