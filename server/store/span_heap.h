// Which of an arena's addresses hold what. It keeps the books, and never touches the memory itself.
//
// A span is a run of pages that is cut into blocks of one size class. It is in one of four states:
//
//   in use       some of its blocks are live
//   evacuating   in use, but no more blocks are taken from it, because compaction is emptying it
//   empty        no block is live, and its memory is still resident
//   released     its memory has gone back to the system; only its addresses remain
//
// The addresses of a released span of values may serve any class. All others stay with their class,
// so that a stale pointer or a peer's stale offset finds only that kind of block, or zeros.
#pragma once

#include <array>
#include <deque>
#include <memory>
#include <span>
#include <unordered_map>

#include "common/huge_pages.h"
#include "server/store/address_ranges.h"
#include "server/store/size_class.h"

namespace tactus {

inline constexpr uint64_t kPageBytes = 4096;

// Not thread-safe.
class SpanHeap {
 public:
  struct Released {
    AddressRange range;
    SizeClass size_class{};
  };

  // Addresses run from `start` to `end`. A span has at least `span_bytes`.
  SpanHeap(uint64_t start, uint64_t end, uint64_t span_bytes);
  ~SpanHeap();

  // Puts free blocks at the front of `out`, the one to use first last, and returns how many. Zero
  // means that the class needs another span.
  size_t take(SizeClass size_class, std::span<Offset> out);
  void give_back(std::span<const Offset> blocks);

  // Adds a span from addresses that the class has had before, and says whether there were any.
  bool reopen_span(SizeClass size_class);

  // Adds a span from addresses that belong to no class. Returns it, or nothing if there is no room.
  std::optional<AddressRange> open_span(SizeClass size_class);

  // Counts one more period for the spans that are empty.
  void age() { ++age_; }

  // Removes spans that have been empty for at least `periods`, until they make up `most_bytes`. The
  // caller gives their memory back, and then passes them to add_released().
  std::vector<Released> remove_empty(uint64_t periods, uint64_t most_bytes);
  void add_released(const Released& span);
  std::vector<AddressRange> released_ranges() const;

  // Lets the addresses of all released spans serve any class.
  void forget_classes();

  // Chooses the spans whose live blocks fit in the free blocks of the others, and stops allocating
  // from them. It takes the sparsest, or with `pack_low` those at the highest addresses.
  Evacuation begin_evacuation(bool pack_low);
  void end_evacuation(const Evacuation& evacuation);

  // The bytes of the spans that an evacuation would empty.
  uint64_t evacuable_bytes() const;

  uint64_t span_bytes() const { return span_bytes_; }  // Of all spans that are not released.
  uint64_t empty_bytes() const { return empty_bytes_; }
  uint64_t class_bound_bytes() const { return class_bound_bytes_; }  // Released, but with a class.
  uint64_t carved_bytes() const { return carved_; }  // No address from here on has ever been used.

  // The addresses that belong to no class, counted in pieces that can hold such a block.
  uint64_t unassigned_bytes(uint64_t block_bytes, uint64_t enough) const;

  // Returns the start of a huge page that a release once broke up, and that spans now fill again.
  std::optional<uint64_t> take_refilled_huge_page();
  bool has_refilled_huge_page() const { return !refilled_.empty(); }

 private:
  struct Span;
  struct HugePage;
  struct ByStart {
    bool operator()(const Span* left, const Span* right) const;
  };

  struct ClassSpans {
    std::set<Span*, ByStart> partial;  // In use, with a free block. The lowest is filled first.
    uint64_t free_blocks = 0;          // In those.
    std::deque<Span*> empty;           // The one that has been empty longest comes first.
    FreeRanges released;
  };

  ClassSpans& spans_of(SizeClass size_class);
  uint64_t span_size(SizeClass size_class) const;
  uint64_t evacuable_spans(size_t size_class) const;
  Span* find(uint64_t address) const;
  void add_span(SizeClass size_class, uint64_t start);
  void map_pages(AddressRange range, Span* span);
  void list_as_partial(Span& span);
  void unlist_as_partial(Span& span);

  const uint64_t end_;
  const uint64_t least_span_bytes_;
  uint64_t carved_;
  std::array<std::unique_ptr<ClassSpans>, kSizeClasses> classes_;  // Each is made on first use.
  FreeRanges unassigned_;
  std::unordered_map<uint64_t, std::unique_ptr<Span>> spans_;  // By start.
  std::vector<std::unique_ptr<HugePage>> huge_pages_;          // Null for one that has no span.
  std::vector<bool> was_broken_;                               // By huge page.
  std::vector<uint64_t> refilled_;
  uint64_t age_ = 0;
  uint64_t span_bytes_ = 0;
  uint64_t empty_bytes_ = 0;
  uint64_t class_bound_bytes_ = 0;
};

}  // namespace tactus
