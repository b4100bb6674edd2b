#include "server/store/arena.h"

#include <sys/mman.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cmath>
#include <cstring>
#include <deque>
#include <mutex>
#include <system_error>

#include "common/huge_pages.h"
#include "common/log.h"
#include "server/store/free_spans.h"

namespace tactus {
namespace {

constexpr uint64_t kMiB = uint64_t{1} << 20;
constexpr uint64_t kPageBytes = 4096;
constexpr uint64_t kReservedBytes = 1024;  // Offset zero and the epoch word.
constexpr uint64_t kExtraHeadroomBytes = 128 * kMiB;
constexpr uint64_t kSmallLimitBytes = 64 * kMiB;  // Up to here, huge pages wait for prefault().

constexpr uint64_t kBatchBytes = 16 << 10;  // What an allocator takes or hands back at once.
constexpr uint64_t kMaxBatchBlocks = 64;

constexpr uint64_t kMinMarginBytes = 4 * kMiB;
constexpr uint64_t kMaxMarginBytes = 256 * kMiB;
constexpr std::chrono::duration<double> kGrowthHalfLife{0.25};

constexpr int kPopulateWrite = 23;  // MADV_POPULATE_WRITE, from Linux 5.14.
constexpr int kCollapse = 25;       // MADV_COLLAPSE, from Linux 6.1.

constexpr uint64_t round_up(uint64_t value, uint64_t unit) {
  return (value + unit - 1) / unit * unit;
}

// Smaller values are too many to sort, and seldom lie outside their rows.
constexpr size_t kFirstDissolvedClass = raw(value_class(1024));

constexpr bool holds_values(SizeClass size_class) {
  return raw(size_class) >= kRowClasses && size_class < kTreeNodeClass;
}

constexpr uint64_t alignment_of(SizeClass size_class) {
  return size_class == kTreeNodeClass ? kTreeNodeBytes : kCacheLineBytes;
}

size_t list_blocks(FreeSpans::Span span, uint64_t block_bytes, std::span<Offset> out) {
  const size_t count = span.bytes / block_bytes;
  for (size_t i = 0; i < count; ++i) out[count - 1 - i] = Offset{span.start + i * block_bytes};
  return count;
}

Error mapping_error(std::string_view step, uint64_t size) {
  const std::string reason = std::generic_category().message(errno);
  return {ErrorCode::kOutOfMemory,
          fmt::format("cannot {} {} MiB for rows: {}; lower memory_limit, or raise the process's "
                      "limits on address space, file size and open files",
                      step, size / kMiB, reason)};
}

}  // namespace

struct Arena::FreeLists {
  std::mutex mutex;  // Also guards changes to the arena's counters.
  std::array<std::unique_ptr<std::deque<Offset>>, kSizeClasses> of_class;
  FreeSpans spans;
};

struct Arena::Prefaulter {
  // How far to stay ahead: about what the arena has grown by in the last third of a second.
  uint64_t margin_after(uint64_t carved_bytes) {
    const auto now = std::chrono::steady_clock::now();
    recent_growth *= std::exp2(-((now - last_time) / kGrowthHalfLife));
    recent_growth += static_cast<double>(carved_bytes - last_carved_bytes);
    last_time = now;
    last_carved_bytes = carved_bytes;
    return std::clamp(static_cast<uint64_t>(recent_growth), kMinMarginBytes, kMaxMarginBytes);
  }

  std::mutex mutex;
  uint64_t populated_bytes = 0;
  uint64_t last_carved_bytes = 0;
  std::chrono::steady_clock::time_point last_time;
  double recent_growth = 0;
};

Result<std::unique_ptr<Arena>> Arena::create(const ArenaOptions& options) {
  const uint64_t limit = options.limit_bytes;
  if (limit == 0 || limit > kMaxArenaBytes / 2) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot keep rows within a limit of {} bytes; set memory_limit above "
                             "zero and to at most {} GiB",
                             limit, kMaxArenaBytes >> 31)};
  }
  const uint64_t wanted =
      options.headroom_bytes != 0 ? options.headroom_bytes : limit + kExtraHeadroomBytes;
  const uint64_t headroom = std::min(wanted, kMaxArenaBytes - limit);
  std::unique_ptr<Arena> arena(new Arena(limit, round_up(limit + headroom, kHugePageBytes)));
  TACTUS_TRY(arena->map(options.shared));
  return arena;
}

Arena::Arena(uint64_t limit_bytes, uint64_t size)
    : size_(size),
      limit_bytes_(limit_bytes),
      free_lists_(std::make_unique<FreeLists>()),
      prefaulter_(std::make_unique<Prefaulter>()),
      carved_bytes_(kReservedBytes) {}

Arena::~Arena() {
  if (base_ != nullptr) munmap(base_, size_);
  if (fd_ >= 0) close(fd_);
}

Result<> Arena::map(bool shared) {
  if (shared) {
    fd_ = memfd_create("tactus-arena", MFD_CLOEXEC);
    if (fd_ < 0 || ftruncate(fd_, static_cast<off_t>(size_)) != 0)
      return mapping_error("share", size_);
  }
  base_ = map_aligned(size_, fd_);
  if (base_ == nullptr) return mapping_error("map", size_);
  madvise(base_, size_, limit_bytes_ > kSmallLimitBytes ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
  return {};
}

bool Arena::prefault() {
  const std::scoped_lock lock(prefaulter_->mutex);
  uint64_t& populated = prefaulter_->populated_bytes;
  const uint64_t carved = carved_bytes();
  const uint64_t margin = prefaulter_->margin_after(carved);
  if (populated == size_) {
    ring_beyond_.store(size_);
    return false;
  }
  if (populated >= carved + margin) {
    ring_beyond_.store(populated - margin / 2);
    return false;
  }
  if (populated == 0) madvise(base_, size_, MADV_HUGEPAGE);

  // Each step is only advice: where the kernel refuses it, the first writer takes the fault.
  char* chunk = base_ + populated;
  madvise(chunk, kPageBytes, kPopulateWrite);  // An empty range cannot be collapsed.
  madvise(chunk, kHugePageBytes, kCollapse);
  madvise(chunk, kHugePageBytes, kPopulateWrite);
  populated += kHugePageBytes;
  return true;
}

size_t Arena::take(SizeClass size_class, Budget budget, std::span<Offset> out) {
  const uint64_t block_bytes = bytes_of(size_class);
  const bool large = block_bytes > kBatchBytes;
  if (budget == Budget::kLimited && used_bytes() + (large ? block_bytes : 1) > limit_bytes_) {
    return 0;
  }
  size_t count = 0;
  {
    const std::scoped_lock lock(free_lists_->mutex);
    if (std::deque<Offset>* list = free_lists_->of_class[raw(size_class)].get()) {
      count = std::min(out.size(), list->size());
      std::copy(list->end() - static_cast<ptrdiff_t>(count), list->end(), out.begin());
      list->resize(list->size() - count);
    }
    if (count == 0) count = reuse(size_class, out);
    if (count == 0) count = carve(size_class, budget, out);
    used_bytes_.store(used_bytes() + count * block_bytes, std::memory_order_relaxed);
  }
  if (carved_bytes() > ring_beyond_.load()) prefault_bell_.ring();
  return count;
}

size_t Arena::carve(SizeClass size_class, Budget budget, std::span<Offset> out) {
  // However the free blocks are spread over the classes, decided writes keep some room.
  const uint64_t end = budget == Budget::kLimited ? size_ - (size_ - limit_bytes_) / 4 : size_;
  const uint64_t start = round_up(carved_bytes(), alignment_of(size_class));
  if (start >= end) return 0;
  const uint64_t block_bytes = bytes_of(size_class);
  const size_t count = std::min(out.size(), (end - start) / block_bytes);
  carved_bytes_.store(start + count * block_bytes, std::memory_order_relaxed);
  return list_blocks({start, count * block_bytes}, block_bytes, out);
}

// Rather than grow past the limit, takes the room that values of other sizes have left.
size_t Arena::reuse(SizeClass size_class, std::span<Offset> out) {
  const uint64_t block_bytes = bytes_of(size_class);
  if (carved_bytes() + block_bytes <= limit_bytes_) return 0;
  const uint64_t alignment = holds_values(size_class) ? kBlockAlignment : alignment_of(size_class);
  FreeSpans::Span span = free_lists_->spans.take(block_bytes, out.size(), alignment);
  if (span.bytes == 0) {
    dissolve_free_values();
    span = free_lists_->spans.take(block_bytes, out.size(), alignment);
  }
  if (!holds_values(size_class)) std::memset(base_ + span.start, 0, span.bytes);
  return list_blocks(span, block_bytes, out);
}

// Only when they are many, which pays for sorting them.
void Arena::dissolve_free_values() {
  const auto for_each_list = [this](auto visit) {
    for (size_t i = kFirstDissolvedClass; i < raw(kTreeNodeClass); ++i) {
      if (const auto& list = free_lists_->of_class[i]) visit(*list, kClassBytes[i]);
    }
  };
  uint64_t free_bytes = 0;
  for_each_list([&](const auto& list, uint64_t bytes) { free_bytes += list.size() * bytes; });
  if (free_bytes < limit_bytes_ / 32) return;
  std::vector<FreeSpans::Span> spans;
  for_each_list([&](std::deque<Offset>& list, uint64_t bytes) {
    for (const Offset block : list) spans.push_back({raw(block), bytes});
    list.clear();
  });
  free_lists_->spans.add(std::move(spans));
}

void Arena::give_back(SizeClass size_class, std::span<const Offset> blocks) {
  const std::scoped_lock lock(free_lists_->mutex);
  std::unique_ptr<std::deque<Offset>>& list = free_lists_->of_class[raw(size_class)];
  if (!list) list = std::make_unique<std::deque<Offset>>();
  list->insert(list->end(), blocks.begin(), blocks.end());
  used_bytes_.store(used_bytes() - blocks.size() * bytes_of(size_class), std::memory_order_relaxed);
}

Allocator::~Allocator() {
  for (size_t i = 0; i < kSizeClasses; ++i) {
    const Cache& cache = caches_[i];
    if (cache.count == 0) continue;
    arena_.give_back(static_cast<SizeClass>(i), {cache.blocks.get(), cache.count});
  }
}

Allocator::Cache& Allocator::open_cache(SizeClass size_class) {
  Cache& cache = caches_[raw(size_class)];
  // An index takes a segment so seldom that a batch of them would only be wasted.
  if (cache.capacity != 0 || size_class >= segment_class(0)) return cache;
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
    // The older half goes; the newer is more likely to be in this core's cache.
    cache.count /= 2;
    arena_.give_back(size_class, {cache.blocks.get(), cache.count});
    std::copy_n(cache.blocks.get() + cache.count, cache.count, cache.blocks.get());
  }
  cache.blocks[cache.count++] = block;
}

}  // namespace tactus
