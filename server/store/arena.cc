#include "server/store/arena.h"

#include <chrono>
#include <cmath>
#include <cstring>
#include <mutex>

#include "common/log.h"
#include "server/store/arena_mapping.h"
#include "server/store/span_heap.h"

namespace tactus {
namespace {

constexpr uint64_t kMiB = uint64_t{1} << 20;
constexpr uint64_t kSmallLimitBytes = 64 * kMiB;  // Up to here, huge pages wait for prefault().

// A class keeps the addresses of its largest extent so far, and each class of rows may fill the
// limit in its turn. Values and indexes need a few times the limit more.
constexpr uint64_t kAddressesPerByte = kRowClasses + 16;
// An arena that cannot have that many has at least twice its limit, and this.
constexpr uint64_t kLeastExtraAddresses = 128 * kMiB;

// Decided writes may need a new span in every class at once.
constexpr uint64_t kAddressReserve = 16 * kMiB;

// Faulting memory in again is slow, so an empty span is kept for this many calls of trim().
constexpr uint64_t kEmptyPeriods = 8;
constexpr uint64_t kBytesPerRelease = 8 * kMiB;
constexpr uint64_t kMostStrayBytes = 4 * kMiB;

constexpr uint64_t kBatchBytes = 16 << 10;  // What an allocator takes or hands back at once.
constexpr uint64_t kMaxBatchBlocks = 64;

constexpr uint64_t kMinMarginBytes = 2 * kMiB;
constexpr uint64_t kMaxMarginBytes = 256 * kMiB;
constexpr std::chrono::duration<double> kGrowthHalfLife{0.25};

// How far prefaulting stays ahead: about what the arena has grown by in the last third of a second.
class Margin {
 public:
  uint64_t after(uint64_t carved_bytes) {
    const auto now = std::chrono::steady_clock::now();
    recent_growth_ *= std::exp2(-((now - last_time_) / kGrowthHalfLife));
    recent_growth_ += static_cast<double>(carved_bytes - last_carved_bytes_);
    last_time_ = now;
    last_carved_bytes_ = carved_bytes;
    return std::min(static_cast<uint64_t>(recent_growth_), kMaxMarginBytes);
  }

 private:
  uint64_t last_carved_bytes_ = 0;
  std::chrono::steady_clock::time_point last_time_;
  double recent_growth_ = 0;
};

}  // namespace

struct Arena::State {
  // The first page stays unused, but for the epoch word, so that offset zero is no block.
  State(std::unique_ptr<ArenaMapping> mapped, uint64_t span_bytes)
      : mapping(std::move(mapped)), heap(kPageBytes, mapping->size(), span_bytes) {}

  // Never more than the limit leaves room for, since the margin is resident too.
  uint64_t margin_within(uint64_t limit) {
    const uint64_t room = limit - std::min(limit, heap.span_bytes());
    return kMinMarginBytes + std::min(margin.after(heap.carved_bytes()), room);
  }

  std::mutex
      mapping_mutex;  // Guards the next two. Taken before the other, and held over system calls.
  std::unique_ptr<ArenaMapping> mapping;
  Margin margin;

  std::mutex heap_mutex;  // Guards the rest, and changes to used_bytes_.
  SpanHeap heap;
  uint64_t index_bytes = 0;
  uint64_t populated_bytes = 0;  // A copy of the mapping's.
};

Result<std::unique_ptr<Arena>> Arena::create(const ArenaOptions& options) {
  const uint64_t limit = options.limit_bytes;
  if (limit == 0 || limit > kMaxArenaBytes / 2) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot keep rows within a limit of {} bytes; set memory_limit above "
                             "zero and to at most {} GiB",
                             limit, kMaxArenaBytes >> 31)};
  }
  const bool pinned = options.pinned_bytes != 0;
  const uint64_t least = pinned ? options.pinned_bytes : 2 * limit + kLeastExtraAddresses;
  const uint64_t wanted = pinned ? least : kAddressesPerByte * (limit + options.headroom_bytes);
  TACTUS_TRY_ASSIGN(auto mapping, ArenaMapping::create(std::min(wanted, kMaxArenaBytes),
                                                       std::min(least, kMaxArenaBytes),
                                                       options.shared, limit > kSmallLimitBytes));
  return std::unique_ptr<Arena>(
      new Arena(options, std::make_unique<State>(std::move(mapping), options.span_bytes)));
}

Arena::Arena(const ArenaOptions& options, std::unique_ptr<State> state)
    : state_(std::move(state)),
      base_(state_->mapping->base()),
      size_(state_->mapping->size()),
      limit_bytes_(options.limit_bytes),
      headroom_bytes_(options.headroom_bytes),
      pinned_(options.pinned_bytes != 0) {}

Arena::~Arena() = default;

int Arena::fd() const { return state_->mapping->fd(); }

Arena::Usage Arena::usage() const {
  const std::scoped_lock lock(state_->heap_mutex);
  const SpanHeap& heap = state_->heap;
  const uint64_t ahead =
      std::max(state_->populated_bytes, heap.carved_bytes()) - heap.carved_bytes();
  return {.index_bytes = state_->index_bytes,
          .occupied_bytes = heap.span_bytes() - heap.empty_bytes(),
          .evacuable_bytes = heap.evacuable_bytes(),
          .resident_bytes = pinned_ ? size_ : heap.span_bytes() + ahead,
          .class_bound_bytes = pinned_ ? heap.class_bound_bytes() : 0};
}

bool Arena::has_addresses_for(uint64_t bytes, uint64_t largest_block) const {
  const std::scoped_lock lock(state_->heap_mutex);
  const uint64_t needed = bytes + address_reserve();
  return state_->heap.unassigned_bytes(0, needed) >= needed &&
         state_->heap.unassigned_bytes(largest_block, bytes) >= bytes;
}

uint64_t Arena::address_reserve() const {
  return std::min(kAddressReserve, (size_ - limit_bytes_) / 2);
}

// A pinned arena loses nothing by releasing a span at once, and gains addresses for other classes.
void Arena::trim() {
  {
    const std::scoped_lock lock(state_->heap_mutex);
    state_->heap.age();
  }
  while (release_empty(pinned_ ? 0 : kEmptyPeriods, kBytesPerRelease)) {
  }
  if (pinned_) return;
  trim_margin();
  release_strays();
}

void Arena::release_all_empty() {
  while (release_empty(0, kBytesPerRelease)) {
  }
}

void Arena::forget_classes() {
  if (!pinned_) return;
  release_empty(0, size_);
  const std::scoped_lock lock(state_->heap_mutex);
  state_->heap.forget_classes();
}

Evacuation Arena::begin_evacuation() {
  const std::scoped_lock lock(state_->heap_mutex);
  // Packing a pinned arena towards its start leaves long runs of addresses for large values.
  return state_->heap.begin_evacuation(/*pack_low=*/pinned_);
}

void Arena::end_evacuation(const Evacuation& evacuation) {
  const std::scoped_lock lock(state_->heap_mutex);
  state_->heap.end_evacuation(evacuation);
}

bool Arena::prefault() {
  const std::scoped_lock slow(state_->mapping_mutex);
  ArenaMapping& mapping = *state_->mapping;
  std::unique_lock lock(state_->heap_mutex);
  const uint64_t populated = state_->populated_bytes = mapping.populated_bytes();
  const uint64_t margin = state_->margin_within(limit_bytes_);
  if (populated < std::min(size_, state_->heap.carved_bytes() + margin)) {
    lock.unlock();
    mapping.prefault();
    return true;
  }
  ring_beyond_.store(populated == size_ ? size_ : populated - margin / 2);
  const std::optional<uint64_t> refilled = state_->heap.take_refilled_huge_page();
  lock.unlock();
  if (refilled && !pinned_) mapping.rejoin(*refilled);
  return refilled.has_value();
}

size_t Arena::take(SizeClass size_class, Budget budget, std::span<Offset> out) {
  const uint64_t block_bytes = bytes_of(size_class);
  const uint64_t most = limit_bytes_ + (budget == Budget::kHeadroom ? headroom_bytes_ : 0);
  if (budget != Budget::kUnlimited &&
      used_bytes() + (block_bytes > kBatchBytes ? block_bytes : 1) > most) {
    return 0;
  }
  bool is_crowded = false;
  size_t count = take_from_spans(size_class, budget, out, is_crowded);
  if (count == 0 && release_empty(0, size_)) {
    count = take_from_spans(size_class, budget, out, is_crowded);
  } else if (is_crowded) {
    release_empty(0, std::max(2 * block_bytes, kMiB));
  }
  return count;
}

// Sets `is_crowded` if a new span has taken the resident memory past the limit while others are
// empty.
size_t Arena::take_from_spans(SizeClass size_class, Budget budget, std::span<Offset> out,
                              bool& is_crowded) {
  std::unique_lock lock(state_->heap_mutex);
  SpanHeap& heap = state_->heap;
  size_t count = heap.take(size_class, out);
  if (count == 0) {
    if (!heap.reopen_span(size_class)) {
      const uint64_t needed = address_reserve() / 2 + bytes_of(size_class);
      if (budget != Budget::kUnlimited && heap.unassigned_bytes(0, needed) < needed) return 0;
      const std::optional<AddressRange> span = heap.open_span(size_class);
      if (!span) return 0;
      // Releasing pinned memory does not clear it. Values and segments are written before they are
      // read.
      if (pinned_ && !holds_values(size_class) && size_class < segment_class(0))
        std::memset(base_ + span->start, 0, span->bytes);
    }
    count = heap.take(size_class, out);
    is_crowded = heap.span_bytes() > limit_bytes_ && heap.empty_bytes() > 0;
  }
  const uint64_t bytes = count * bytes_of(size_class);
  used_bytes_.store(used_bytes() + bytes, std::memory_order_relaxed);
  if (holds_index(size_class)) state_->index_bytes += bytes;
  const bool needs_prefaulter =
      heap.carved_bytes() > ring_beyond_.load() || heap.has_refilled_huge_page();
  lock.unlock();
  if (needs_prefaulter) prefault_bell_.ring();
  return count;
}

void Arena::give_back(SizeClass size_class, std::span<const Offset> blocks) {
  const std::scoped_lock lock(state_->heap_mutex);
  state_->heap.give_back(blocks);
  const uint64_t bytes = blocks.size() * bytes_of(size_class);
  used_bytes_.store(used_bytes() - bytes, std::memory_order_relaxed);
  if (holds_index(size_class)) state_->index_bytes -= bytes;
}

// While the kernel drops a span's pages, the span is in no list, so nobody can allocate from it.
bool Arena::release_empty(uint64_t periods, uint64_t most_bytes) {
  const std::scoped_lock slow(state_->mapping_mutex);
  std::unique_lock lock(state_->heap_mutex);
  const std::vector<SpanHeap::Released> spans = state_->heap.remove_empty(periods, most_bytes);
  if (!pinned_ && !spans.empty()) {
    lock.unlock();
    FreeRanges joined;
    for (const SpanHeap::Released& span : spans) joined.add(span.range);
    std::vector<AddressRange> ranges;
    joined.append_to(ranges);
    for (const AddressRange& range : ranges) state_->mapping->release(range);
    lock.lock();
  }
  for (const SpanHeap::Released& span : spans) state_->heap.add_released(span);
  return !spans.empty();
}

// In a shared mapping even a read makes the kernel allocate a page, so peers' stale offsets bring
// released pages back one by one. The lock is held throughout, so that no range is reused
// meanwhile.
void Arena::release_strays() {
  const std::scoped_lock slow(state_->mapping_mutex);
  ArenaMapping& mapping = *state_->mapping;
  const uint64_t held = mapping.shared_bytes();
  const std::scoped_lock lock(state_->heap_mutex);
  const SpanHeap& heap = state_->heap;
  const uint64_t ahead =
      std::max(mapping.populated_bytes(), heap.carved_bytes()) - heap.carved_bytes();
  if (held <= heap.span_bytes() + ahead + kMostStrayBytes) return;
  for (const AddressRange& range : heap.released_ranges()) mapping.release(range);
}

// The margin may be twice what is wanted now, so that steady growth does not give back what it
// needs next.
void Arena::trim_margin() {
  const std::scoped_lock slow(state_->mapping_mutex);
  ArenaMapping& mapping = *state_->mapping;
  for (;;) {
    const std::scoped_lock lock(state_->heap_mutex);
    const uint64_t margin = state_->margin_within(limit_bytes_);
    const uint64_t kept = state_->heap.carved_bytes() + 2 * margin;
    if (mapping.populated_bytes() < kept + kHugePageBytes) return;
    mapping.undo_prefault();
    state_->populated_bytes = mapping.populated_bytes();
    ring_beyond_.store(state_->populated_bytes - margin / 2);
  }
}

void Allocator::flush() {
  for (size_t i = 0; i < kSizeClasses; ++i) {
    Cache& cache = caches_[i];
    if (cache.count == 0) continue;
    arena_.give_back(static_cast<SizeClass>(i), {cache.blocks.get(), cache.count});
    cache.count = 0;
  }
}

Allocator::Cache& Allocator::open_cache(SizeClass size_class) {
  Cache& cache = caches_[raw(size_class)];
  // Hash table segments are not cached: an index takes one so seldom that a batch would be wasted.
  if (!may_cache_ || cache.capacity != 0 || size_class >= segment_class(0)) return cache;
  cache.capacity = 2 * std::min(kBatchBytes / bytes_of(size_class), kMaxBatchBlocks);
  if (cache.capacity != 0) cache.blocks = std::make_unique_for_overwrite<Offset[]>(cache.capacity);
  return cache;
}

Offset Allocator::refill_and_allocate(SizeClass size_class, Budget budget) {
  Cache& cache = open_cache(size_class);
  if (cache.capacity == 0) {
    Offset block{};
    arena_.take(size_class, budget, {&block, 1});
    return block;
  }
  cache.count = arena_.take(size_class, budget, {cache.blocks.get(), cache.capacity / 2});
  return cache.count == 0 ? Offset{} : allocate(size_class, budget);
}

void Allocator::spill_and_free(SizeClass size_class, Offset block) {
  Cache& cache = open_cache(size_class);
  if (cache.capacity == 0) return arena_.give_back(size_class, {&block, 1});
  if (cache.count == cache.capacity) {
    // Return the older half of the blocks. The newer are more likely to be in this core's CPU
    // cache.
    cache.count /= 2;
    arena_.give_back(size_class, {cache.blocks.get(), cache.count});
    std::copy_n(cache.blocks.get() + cache.count, cache.count, cache.blocks.get());
  }
  cache.blocks[cache.count++] = block;
}

}  // namespace tactus
