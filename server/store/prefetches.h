// Prefetching in bursts.
//
// A prefetch that misses the TLB holds up the instructions behind it until its page has been found,
// which under virtualisation takes as long as the cache miss itself. Only those that are close
// enough to be in the pipeline together overlap. So addresses are gathered first, then issued in a
// loop that does nothing else.
#pragma once

#include <array>
#include <span>

#include "server/store/racy.h"

namespace tactus {

class Prefetches {
 public:
  // `bytes` is not zero.
  void add(const void* address, size_t bytes) {
    if (count_ == wanted_.size()) [[unlikely]] {
      issue();
    }
    wanted_[count_++] = {static_cast<const char*>(address), bytes};
  }

  void issue() {
    const std::span<const Wanted> all(wanted_.data(), count_);
    count_ = 0;
    ++bursts_;
    for (const Wanted& each : all) prefetch_line(each.start);
    for (const Wanted& each : all) {
      for (size_t done = kCacheLineBytes; done < each.bytes; done += kCacheLineBytes)
        prefetch_line(each.start + done);
      prefetch_line(each.start + each.bytes - 1);
    }
  }

  // How often it has been issued.
  uint64_t bursts() const { return bursts_; }

 private:
  struct Wanted {
    const char* start;
    size_t bytes;
  };

  size_t count_ = 0;
  uint64_t bursts_ = 0;
  std::array<Wanted, 256> wanted_;
};

}  // namespace tactus
