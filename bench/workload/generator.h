// The source of a workload's calls. The same code runs in tactus-bench and, as a job, in a worker.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>
#include <vector>

#include "common/ids.h"
#include "tactus/result.h"

namespace tactus::bench {

inline constexpr size_t kMaxTypes = 6;
inline constexpr uint32_t kMaxInFlight = 1 << 20;
inline constexpr uint32_t kMaxRunSeconds = 24 * 60 * 60;

// Sums that committed transactions add to and never take from, such as the number of orders. Each
// workload gives them its own meaning, and counts them both from replies and from the stored rows.
using Effects = std::array<uint64_t, 4>;

// What a generator hands to its successor on the same worker. All zero at the start of a run.
using Cursor = std::array<uint64_t, 2>;

// The part of a run that falls to one generator.
struct Scope {
  std::vector<bool> homes;  // By partition: whether its calls may have their home there.
  uint64_t seed = 0;
  Cursor cursor{};

  unsigned partitions() const { return static_cast<unsigned>(homes.size()); }
};

// One call. Its strings last until the generator is next used.
struct Request {
  std::string_view procedure;
  std::string_view argument;
  PartitionId home{};
  uint64_t tag = 0;  // The low byte is the type of transaction; the rest is the generator's own.
  bool reads_only = false;
};

constexpr size_t type_of(uint64_t tag) { return tag & 0xff; }

// For one thread at a time.
class Generator {
 public:
  virtual ~Generator() = default;

  // Returns false if it found no call with its home in the scope.
  virtual bool next(Request& request) = 0;

  // Adds what the call did to `effects`.
  virtual void on_commit(uint64_t tag, std::string_view result, Effects& effects) = 0;

  // Returns true for a rollback that is part of the workload.
  virtual bool on_error(uint64_t /*tag*/, const Error& /*error*/) { return false; }

  virtual Cursor cursor() const { return {}; }
};

}  // namespace tactus::bench
