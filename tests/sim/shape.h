// All that a seed decides before its run begins.
#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "common/settings.h"
#include "tests/sim/models/sim_control_network.h"
#include "tests/sim/models/sim_network.h"
#include "tests/sim/world.h"

namespace tactus::sim {

// Choices that the command line makes in place of the seed.
struct Overrides {
  std::optional<unsigned> nodes;
  std::optional<unsigned> workers;
  std::optional<ProtocolKind> protocol;
  std::optional<CacheKind> cache;
  std::optional<bool> faults;
  std::optional<bool> small_limits;

  friend bool operator==(const Overrides&, const Overrides&) = default;
};

inline constexpr uint64_t kAmpleMemory = 32 << 20;

// A call with a short timeout has at most this, and no other call has so little.
inline constexpr Duration kLongestShortTimeout = std::chrono::milliseconds(20);

struct ClientShape {
  unsigned sessions = 1;  // Each has one transaction at a time.
  unsigned sessions_per_client = 1;
  unsigned transactions = 0;
  Duration longest_delay{};         // Of a call or its reply.
  double broken_stream_chance = 0;  // For each batch of calls.
  double short_timeout_chance = 0;  // For each call that writes.
  double snapshot_chance = 0;
};

struct Shape {
  unsigned nodes = 1;
  unsigned coordinators = 1;
  unsigned zones = 0;  // The nodes take them in turn.
  ClusterSettings cluster;
  SimNetworkOptions network;
  ControlFaults control;  // While no fault disturbs it.
  ScheduleOptions schedule;
  ClientShape clients;
  std::array<double, 16> chaos_rates{};  // By Rarity.
  // The shrunken value of each of limit_points() that has one. Empty if none has.
  std::vector<std::optional<uint64_t>> limits;
  uint64_t span_bytes = 4096;
  uint64_t pinned_extra_bytes =
      0;  // If set, the arenas are pinned, with this much beyond the limit.
  bool models_rtm = false;
  bool memory_is_scarce = false;
  bool outcomes_expire = false;
  bool snapshots_expire = false;
  unsigned faults = 0;

  // Scarce memory leaves so little for outcomes that they expire early.
  bool forgets_outcomes() const { return outcomes_expire || memory_is_scarce; }
};

Shape shape_of(uint64_t seed, const Overrides& overrides);
std::string describe(const Shape& shape, std::string_view workload = {});

}  // namespace tactus::sim
