// What a node may use beside memory_limit. With the program itself, these come to less than a
// quarter of the limit and 128 MiB; docs/memory.md adds them up.
#pragma once

#include <cstdint>

namespace tactus::allowance {

inline constexpr uint64_t kMiB = uint64_t{1} << 20;

// Free blocks among the live ones, writes that have been admitted but not yet counted, and the
// tombstones and before-images of deletes on a full node.
constexpr uint64_t arena(uint64_t limit) { return limit / 8 + 8 * kMiB; }

// The memory of large transactions while they run. They may also use what the data leaves of the
// limit.
constexpr uint64_t working(uint64_t limit) { return limit / 32 + 20 * kMiB; }

// Clients' requests that are being run, and replies that have not been sent; half for each.
constexpr uint64_t calls(uint64_t limit) { return limit / 32 + 16 * kMiB; }

// The writes of the epochs that have not committed, on their way to backups and logs.
constexpr uint64_t epochs(uint64_t limit) { return limit / 32 + 4 * kMiB; }

// Cached pages and their directories together, however large cache_size is.
constexpr uint64_t cache(uint64_t limit) { return limit / 32 + 4 * kMiB; }

// Above this much in its heap and its arena together, a node gives all their free memory back at
// once. It is more than a full node needs at rest, and leaves room below the bound for a burst.
constexpr uint64_t before_pressure(uint64_t limit) { return limit + limit / 8 + 48 * kMiB; }

// The part of the limit itself that the outcomes of calls may take.
constexpr uint64_t outcomes(uint64_t limit) { return limit / 16; }

}  // namespace tactus::allowance
