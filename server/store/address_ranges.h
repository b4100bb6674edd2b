// Sets of addresses in an arena.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "common/ids.h"

namespace tactus {

struct AddressRange {
  uint64_t end() const { return start + bytes; }

  uint64_t start = 0;
  uint64_t bytes = 0;
};

// Free addresses, with the ranges that touch joined up.
class FreeRanges {
 public:
  uint64_t bytes() const { return bytes_; }

  void add(AddressRange range) {
    bytes_ += range.bytes;
    auto after = by_start_.lower_bound(range.start);
    if (after != by_start_.end() && after->first == range.end()) {
      range.bytes += after->second;
      after = remove(after);
    }
    if (after != by_start_.begin()) {
      if (const auto before = std::prev(after); before->first + before->second == range.start) {
        range = {before->first, before->second + range.bytes};
        remove(before);
      }
    }
    insert(range);
  }

  // Takes this many bytes from the front of the smallest range that has them, and returns their
  // start.
  std::optional<uint64_t> take(uint64_t bytes) {
    const auto found = by_size_.lower_bound({bytes, 0});
    if (found == by_size_.end()) return std::nullopt;
    const auto [size, start] = *found;
    remove(by_start_.find(start));
    if (size > bytes) insert({start + bytes, size - bytes});
    bytes_ -= bytes;
    return start;
  }

  // How many bytes could be taken in pieces of this size. It stops counting at `enough`.
  uint64_t bytes_in_pieces_of(uint64_t piece, uint64_t enough) const {
    uint64_t total = 0;
    for (auto range = by_size_.rbegin();
         range != by_size_.rend() && range->first >= piece && total < enough; ++range) {
      total += range->first - range->first % piece;
    }
    return total;
  }

  void append_to(std::vector<AddressRange>& ranges) const {
    for (const auto& [start, bytes] : by_start_) ranges.push_back({start, bytes});
  }

 private:
  using ByStart = std::map<uint64_t, uint64_t>;

  void insert(AddressRange range) {
    by_start_.emplace(range.start, range.bytes);
    by_size_.emplace(range.bytes, range.start);
  }

  ByStart::iterator remove(ByStart::iterator range) {
    by_size_.erase({range->second, range->first});
    return by_start_.erase(range);
  }

  ByStart by_start_;                                 // Their sizes.
  std::set<std::pair<uint64_t, uint64_t>> by_size_;  // Sizes and starts.
  uint64_t bytes_ = 0;
};

// The spans that one pass of compaction is to empty.
class Evacuation {
 public:
  Evacuation() = default;
  explicit Evacuation(std::vector<AddressRange> spans) : spans_(std::move(spans)) {
    std::ranges::sort(spans_, {}, &AddressRange::start);
  }

  const std::vector<AddressRange>& spans() const { return spans_; }

  bool contains(Offset offset) const {
    const auto after = std::ranges::upper_bound(spans_, raw(offset), {}, &AddressRange::start);
    return after != spans_.begin() && raw(offset) < std::prev(after)->end();
  }

 private:
  std::vector<AddressRange> spans_;
};

}  // namespace tactus
