// Lets a simulation force what is rare in production, and learn that it has happened.
//
// Limits and rare states are named by string literals, so that a new one does not touch this
// header. Each name must also be listed in tests/sim/chaos_points.cc.
#pragma once

#include <chrono>
#include <concepts>
#include <cstdint>

namespace tactus {

// A branch that is always correct to take, and that production seldom takes.
enum class Rarity {
  kFiberSwitch,    // Between two steps of a commit.
  kRegionAbort,    // At the end of a modelled hardware region.
  kEarlyFlush,     // A buffer is sent or closed before it is full.
  kFallback,       // A transaction takes ordered locks at its first conflict.
  kImageEviction,  // Before-images leave their buffers although a snapshot needs them.
  kLeaseStall,     // A transaction that holds leases waits until they have nearly ended.
  kEscalation,     // A transaction locks a table's whole partition after one row.
  kCompaction,     // A pass of compaction that nothing calls for moves every row.
};

// Production code holds a null Chaos, and calls only the functions below the class.
class Chaos {
 public:
  virtual ~Chaos() = default;

  virtual bool strikes(Rarity rarity) = 0;

  // Whether hardware transactions run, under a model of the CPU.
  virtual bool models_rtm() const = 0;

  // At most `usual`, and the same for every process of a cluster at all times.
  virtual uint64_t limit(const char* /*name*/, uint64_t usual) { return usual; }

  // Must not call back into the process that has reached the state.
  virtual void reach(const char* /*state*/) {}
};

inline bool strikes(Chaos* chaos, Rarity rarity) {
  return chaos != nullptr && chaos->strikes(rarity);
}

// A limit or a period: `usual` in production, and perhaps far less in a simulation, whose small
// workload would otherwise never come to it. A hot path reads it once, into a member.
template <std::integral Number>
Number shrinkable(Chaos* chaos, const char* name, Number usual) {
  if (chaos == nullptr) [[likely]]
    return usual;
  return static_cast<Number>(chaos->limit(name, static_cast<uint64_t>(usual)));
}

inline std::chrono::nanoseconds shrinkable(Chaos* chaos, const char* name,
                                           std::chrono::nanoseconds usual) {
  return std::chrono::nanoseconds(shrinkable(chaos, name, usual.count()));
}

// Marks a rare state, or the moment of a change. A simulation counts these and aims faults at them.
inline void reach(Chaos* chaos, const char* state) {
  if (chaos != nullptr) [[unlikely]]
    chaos->reach(state);
}

}  // namespace tactus
