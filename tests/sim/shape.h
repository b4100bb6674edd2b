// All that a seed decides before its run begins.
#pragma once

#include <array>
#include <optional>
#include <string>

#include "common/settings.h"
#include "tests/coordinator/sim_control_network.h"
#include "tests/fabric/sim_network.h"
#include "tests/sim/world.h"

namespace tactus::sim {

// Choices that are taken from the seed.
struct Overrides {
  std::optional<unsigned> nodes;
  std::optional<unsigned> workers;
  std::optional<ProtocolKind> protocol;
  std::optional<CacheKind> cache;
  std::optional<bool> faults;
};

inline constexpr uint64_t kAmpleMemory = 32 << 20;

struct ClientOptions {
  unsigned sessions = 1;  // Each has one transaction at a time.
  unsigned transactions = 0;
  Duration longest_delay{};      // Of a call or its reply.
  double lost_reply_chance = 0;  // The client sends again, perhaps before its call has arrived.
  double deadline_chance = 0;
  double snapshot_chance = 0;
};

struct Shape {
  unsigned nodes = 1;
  unsigned coordinators = 1;
  ClusterSettings cluster;
  SimNetworkOptions network;
  ControlFaults control;  // While no fault disturbs it.
  ScheduleOptions schedule;
  ClientOptions clients;
  std::array<double, 16> chaos_rates{};  // By Rarity.
  bool models_rtm = false;
  bool memory_is_scarce = false;
  bool outcomes_expire = false;
  unsigned faults = 0;
};

Shape shape_of(uint64_t seed, const Overrides& overrides);
std::string describe(const Shape& shape);

}  // namespace tactus::sim
