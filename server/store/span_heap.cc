#include "server/store/span_heap.h"

#include <utility>

#include <bit>

#include "common/log.h"

namespace tactus {
namespace {

constexpr uint64_t kPagesPerHugePage = kHugePageBytes / kPageBytes;

constexpr uint64_t divide_up(uint64_t value, uint64_t unit) { return (value + unit - 1) / unit; }

// A hash table's segments are the only blocks that compaction cannot move.
constexpr size_t kMovableClasses = raw(segment_class(0));

}  // namespace

struct SpanHeap::Span {
  uint32_t free_blocks() const { return blocks - live; }

  AddressRange range;
  SizeClass size_class{};
  bool evacuating = false;
  uint32_t blocks = 0;
  uint32_t live = 0;
  uint64_t empty_since = 0;
  std::vector<uint64_t> free_bits;  // One for each block.
};

struct SpanHeap::HugePage {
  std::array<Span*, kPagesPerHugePage> span_of_page{};
  uint64_t pages_in_spans = 0;
};

bool SpanHeap::ByStart::operator()(const Span* left, const Span* right) const {
  return left->range.start < right->range.start;
}

SpanHeap::SpanHeap(uint64_t start, uint64_t end, uint64_t span_bytes)
    : end_(end), least_span_bytes_(span_bytes), carved_(start) {}

SpanHeap::~SpanHeap() = default;

size_t SpanHeap::take(SizeClass size_class, std::span<Offset> out) {
  ClassSpans& spans = spans_of(size_class);
  if (spans.partial.empty()) {
    if (spans.empty.empty()) return 0;
    empty_bytes_ -= spans.empty.back()->range.bytes;
    list_as_partial(*spans.empty.back());
    spans.empty.pop_back();
  }
  Span& span = **spans.partial.begin();
  const size_t count = std::min<size_t>(out.size(), span.free_blocks());
  const uint64_t block_bytes = bytes_of(size_class);
  for (size_t left = count, word = 0; left > 0; ++word) {
    const uint64_t first = span.range.start + word * 64 * block_bytes;
    uint64_t bits = span.free_bits[word];
    for (; bits != 0 && left > 0; bits &= bits - 1)
      out[--left] = Offset{first + std::countr_zero(bits) * block_bytes};
    span.free_bits[word] = bits;
  }
  span.live += count;
  spans.free_blocks -= count;
  if (span.free_blocks() == 0) spans.partial.erase(spans.partial.begin());
  return count;
}

void SpanHeap::give_back(std::span<const Offset> blocks) {
  for (const Offset offset : blocks) {
    Span* const found = find(raw(offset));
    TACTUS_CHECK(found != nullptr);
    Span& span = *found;
    const uint64_t block = (raw(offset) - span.range.start) / bytes_of(span.size_class);
    const uint64_t bit = uint64_t{1} << block % 64;
    TACTUS_CHECK((span.free_bits[block / 64] & bit) == 0);
    span.free_bits[block / 64] |= bit;

    ClassSpans& spans = spans_of(span.size_class);
    if (!span.evacuating && span.free_blocks() == 0) list_as_partial(span);
    --span.live;
    if (!span.evacuating) ++spans.free_blocks;
    if (span.live > 0) continue;
    if (!std::exchange(span.evacuating, false)) unlist_as_partial(span);
    span.empty_since = age_;
    spans.empty.push_back(&span);
    empty_bytes_ += span.range.bytes;
  }
}

// Every span of a class has the same size, so a joined range of them is cut at the same places
// again.
bool SpanHeap::reopen_span(SizeClass size_class) {
  const uint64_t bytes = span_size(size_class);
  const std::optional<uint64_t> start = spans_of(size_class).released.take(bytes);
  if (!start) return false;
  class_bound_bytes_ -= bytes;
  add_span(size_class, *start);
  return true;
}

std::optional<AddressRange> SpanHeap::open_span(SizeClass size_class) {
  const uint64_t bytes = span_size(size_class);
  std::optional<uint64_t> start = unassigned_.take(bytes);
  if (!start) {
    if (bytes > end_ - carved_) return std::nullopt;
    start = std::exchange(carved_, carved_ + bytes);
  }
  add_span(size_class, *start);
  return AddressRange{*start, bytes};
}

std::vector<SpanHeap::Released> SpanHeap::remove_empty(uint64_t periods, uint64_t most_bytes) {
  std::vector<Released> removed;
  uint64_t bytes = 0;
  for (size_t size_class = 0; size_class < kSizeClasses && bytes < empty_bytes_; ++size_class) {
    if (!classes_[size_class]) continue;
    std::deque<Span*>& empty = classes_[size_class]->empty;
    while (!empty.empty() && age_ - empty.front()->empty_since >= periods && bytes < most_bytes) {
      const AddressRange range = empty.front()->range;
      empty.pop_front();
      removed.push_back({range, static_cast<SizeClass>(size_class)});
      bytes += range.bytes;
      map_pages(range, nullptr);
      spans_.erase(range.start);
    }
  }
  empty_bytes_ -= bytes;
  span_bytes_ -= bytes;
  return removed;
}

void SpanHeap::add_released(const Released& span) {
  if (holds_values(span.size_class)) return unassigned_.add(span.range);
  spans_of(span.size_class).released.add(span.range);
  class_bound_bytes_ += span.range.bytes;
}

std::vector<AddressRange> SpanHeap::released_ranges() const {
  std::vector<AddressRange> ranges;
  unassigned_.append_to(ranges);
  for (const auto& spans : classes_) {
    if (spans) spans->released.append_to(ranges);
  }
  return ranges;
}

void SpanHeap::forget_classes() {
  std::vector<AddressRange> ranges;
  for (const auto& spans : classes_) {
    if (spans) std::exchange(spans->released, {}).append_to(ranges);
  }
  for (const AddressRange& range : ranges) unassigned_.add(range);
  class_bound_bytes_ = 0;
}

Evacuation SpanHeap::begin_evacuation(bool pack_low) {
  std::vector<AddressRange> chosen;
  for (size_t size_class = 0; size_class < kMovableClasses; ++size_class) {
    const uint64_t count = evacuable_spans(size_class);
    if (count == 0) continue;
    const auto& partial = classes_[size_class]->partial;
    std::vector<Span*> candidates(partial.rbegin(), partial.rend());
    if (!pack_low) std::ranges::stable_sort(candidates, {}, &Span::live);
    for (Span* span : std::span(candidates).first(count)) {
      unlist_as_partial(*span);
      span->evacuating = true;
      chosen.push_back(span->range);
    }
  }
  return Evacuation(std::move(chosen));
}

void SpanHeap::end_evacuation(const Evacuation& evacuation) {
  for (const AddressRange& range : evacuation.spans()) {
    Span* const span = find(range.start);
    if (span != nullptr && std::exchange(span->evacuating, false)) list_as_partial(*span);
  }
}

uint64_t SpanHeap::evacuable_bytes() const {
  uint64_t bytes = 0;
  for (size_t size_class = 0; size_class < kMovableClasses; ++size_class) {
    if (const uint64_t count = evacuable_spans(size_class))
      bytes += count * span_size(static_cast<SizeClass>(size_class));
  }
  return bytes;
}

uint64_t SpanHeap::unassigned_bytes(uint64_t block_bytes, uint64_t enough) const {
  const uint64_t piece =
      divide_up(std::max(block_bytes, least_span_bytes_), kPageBytes) * kPageBytes;
  const uint64_t never_used = (end_ - carved_) / piece * piece;
  return never_used >= enough ? never_used
                              : never_used + unassigned_.bytes_in_pieces_of(piece, enough);
}

std::optional<uint64_t> SpanHeap::take_refilled_huge_page() {
  while (!refilled_.empty()) {
    const uint64_t number = refilled_.back();
    refilled_.pop_back();
    if (!was_broken_[number]) return number * kHugePageBytes;
  }
  return std::nullopt;
}

SpanHeap::ClassSpans& SpanHeap::spans_of(SizeClass size_class) {
  std::unique_ptr<ClassSpans>& spans = classes_[raw(size_class)];
  if (!spans) spans = std::make_unique<ClassSpans>();
  return *spans;
}

// A whole number of pages, of which less than one is left over.
uint64_t SpanHeap::span_size(SizeClass size_class) const {
  const uint64_t block_bytes = bytes_of(size_class);
  return divide_up(divide_up(least_span_bytes_, block_bytes) * block_bytes, kPageBytes) *
         kPageBytes;
}

uint64_t SpanHeap::evacuable_spans(size_t size_class) const {
  const std::unique_ptr<ClassSpans>& spans = classes_[size_class];
  if (!spans || spans->partial.empty()) return 0;
  return spans->free_blocks / (*spans->partial.begin())->blocks;
}

SpanHeap::Span* SpanHeap::find(uint64_t address) const {
  const uint64_t number = address / kHugePageBytes;
  if (number >= huge_pages_.size() || !huge_pages_[number]) return nullptr;
  return huge_pages_[number]->span_of_page[address % kHugePageBytes / kPageBytes];
}

void SpanHeap::add_span(SizeClass size_class, uint64_t start) {
  Span& span = *(spans_[start] = std::make_unique<Span>());
  span.range = {start, span_size(size_class)};
  span.size_class = size_class;
  span.blocks = static_cast<uint32_t>(span.range.bytes / bytes_of(size_class));
  span.free_bits.assign(divide_up(span.blocks, 64), ~uint64_t{0});
  span.free_bits.back() >>= (64 - span.blocks % 64) % 64;
  span_bytes_ += span.range.bytes;
  map_pages(span.range, &span);
  list_as_partial(span);
}

// A null span takes the pages out of the map.
void SpanHeap::map_pages(AddressRange range, Span* span) {
  const uint64_t count = divide_up(range.end(), kHugePageBytes);
  if (count > huge_pages_.size()) {
    huge_pages_.resize(count);
    was_broken_.resize(count);
  }
  for (uint64_t page = range.start / kPageBytes; page < range.end() / kPageBytes; ++page) {
    const uint64_t number = page / kPagesPerHugePage;
    std::unique_ptr<HugePage>& huge = huge_pages_[number];
    if (!huge) huge = std::make_unique<HugePage>();
    huge->span_of_page[page % kPagesPerHugePage] = span;
    if (span == nullptr) {
      was_broken_[number] = true;
      if (--huge->pages_in_spans == 0) huge.reset();
    } else if (++huge->pages_in_spans == kPagesPerHugePage && was_broken_[number]) {
      was_broken_[number] = false;
      if (refilled_.size() < huge_pages_.size()) refilled_.push_back(number);
    }
  }
}

void SpanHeap::list_as_partial(Span& span) {
  ClassSpans& spans = spans_of(span.size_class);
  spans.partial.insert(&span);
  spans.free_blocks += span.free_blocks();
}

void SpanHeap::unlist_as_partial(Span& span) {
  ClassSpans& spans = spans_of(span.size_class);
  spans.partial.erase(&span);
  spans.free_blocks -= span.free_blocks();
}

}  // namespace tactus
