// Stretches of an arena that belong to no size class, made by joining free blocks.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <utility>
#include <vector>

#include "server/store/size_class.h"

namespace tactus {

class FreeSpans {
 public:
  struct Span {
    uint64_t start = 0;
    uint64_t bytes = 0;
  };

  // Adds these, and joins all that touch.
  void add(std::vector<Span> spans) {
    for (const auto& [bytes, start] : by_size_) spans.push_back({start, bytes});
    by_size_.clear();
    std::ranges::sort(spans, {}, &Span::start);
    Span run;
    for (const Span& span : spans) {
      if (run.start + run.bytes == span.start) {
        run.bytes += span.bytes;
      } else {
        keep(std::exchange(run, span));
      }
    }
    keep(run);
  }

  // Room for up to `count` blocks, from the smallest span that holds one. Empty if none does.
  Span take(uint64_t block_bytes, size_t count, uint64_t alignment) {
    const auto found = by_size_.lower_bound(block_bytes + alignment - kBlockAlignment);
    if (found == by_size_.end()) return {};
    const auto [bytes, first] = *found;
    by_size_.erase(found);
    const uint64_t start = (first + alignment - 1) / alignment * alignment;
    const uint64_t room = first + bytes - start;
    const uint64_t taken = std::min<uint64_t>(count, room / block_bytes) * block_bytes;
    keep({first, start - first});
    keep({start + taken, room - taken});
    return {start, taken};
  }

 private:
  void keep(Span span) {
    if (span.bytes != 0) by_size_.emplace(span.bytes, span.start);
  }

  std::multimap<uint64_t, uint64_t> by_size_;  // Their starts.
};

}  // namespace tactus
