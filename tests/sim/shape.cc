#include "tests/sim/shape.h"

#include <algorithm>

#include "common/routing.h"
#include "tests/sim/chaos_points.h"

namespace tactus::sim {
namespace {

using namespace std::chrono_literals;

// The protocols that have a cache come twice as often, and half of their seeds use it.
void choose_protocol(Random& random, const Overrides& overrides, ClusterSettings& cluster) {
  using enum ProtocolKind;
  using enum CacheKind;
  const ProtocolKind caching = pick(random, {kPtOcc, kTwoPl});
  const ProtocolKind any = pick(random, {caching, caching, caching, caching, kLtOcc, kDrtm, kTo});
  const CacheKind cache =
      pick(random, {kOff, kOff, kOff, kOff, kPage, kRecord, kRetained, kRetained});
  cluster.protocol =
      overrides.protocol.value_or(overrides.cache.value_or(kOff) == kOff ? any : caching);
  cluster.cache = supports_cache(cluster.protocol) ? overrides.cache.value_or(cache) : kOff;
  cluster.cache_size = pick<uint64_t>(random, {1 << 10, 8 << 10, 1 << 20, 1 << 20});
  cluster.cache_lease = pick<Duration>(random, {100us, 1ms, 5ms, 100ms});
}

void choose_settings(Random& random, const Overrides& overrides, Shape& shape) {
  ClusterSettings& cluster = shape.cluster;
  choose_protocol(random, overrides, cluster);
  cluster.workers = overrides.workers.value_or(pick(random, {1U, 1U, 2U, 2U, 3U}));
  cluster.replicas = std::min(shape.nodes, pick(random, {1U, 2U, 2U, 2U, 3U}));
  cluster.partitions = pick(random, {1U, 2U, 3U, 4U, 6U, 12U});
  cluster.replication = pick(random, {ReplicationKind::kOperations, ReplicationKind::kValues});
  cluster.backup_reads = random.chance(0.6);
  cluster.fibers = pick(random, {1U, 2U, 4U, 8U, 32U});
  cluster.epoch_min = pick<Duration>(random, {0us, 0us, 0us, 100us, 1ms});
  cluster.epoch_max = std::max(cluster.epoch_min, pick<Duration>(random, {50us, 500us, 4ms}));
  cluster.lease = pick<Duration>(random, {30us, 100us, 400us, 2ms});
  cluster.heartbeat = pick<Duration>(random, {2ms, 5ms, 20ms});
  cluster.failure_timeout = 12 * cluster.heartbeat;
  cluster.startup_grace = 3 * cluster.failure_timeout;
  cluster.checkpoint_log_bytes = pick<uint64_t>(random, {512, 4096, 32768, 1U << 30});
  shape.snapshots_expire = random.chance(0.15);
  if (shape.snapshots_expire) cluster.snapshot_max_age = any_scale(random, 1ms, 20ms);
  shape.outcomes_expire = random.chance(0.15);
  if (shape.outcomes_expire) cluster.client_expiry = any_scale(random, 4ms, 200ms);
  shape.memory_is_scarce = random.chance(0.08);
  cluster.memory_limit =
      shape.memory_is_scarce ? random.between(96 << 10, 512 << 10) : kAmpleMemory;
  shape.span_bytes = pick<uint64_t>(random, {4096, 4096, 16384});
  shape.pinned_extra_bytes = pick<uint64_t>(random, {0, 2 << 20, 3 << 20});
}

SimNetworkOptions choose_network(Random& random) {
  SimNetworkOptions network;
  network.traits.one_sided = random.chance(0.75);
  const uint64_t atomics = random.below(4);
  network.traits.cpu_atomics = !network.traits.one_sided || atomics != 0;
  network.owner_serves_cas = network.traits.one_sided && atomics == 1;
  network.immediate_chance = atomics == 2 ? pick(random, {0.5, 1.0}) : 0;
  network.delay.most = pick<Duration>(random, {2us, 20us, 100us});
  network.stall_chance = pick(random, {0.0, 0.01, 0.1});
  network.tear_chance = pick(random, {0.0, 0.2, 0.8});
  network.tear_gap.most = pick<Duration>(random, {3us, 30us, 100us});
  network.reported_close_chance = pick(random, {0.0, 0.5, 1.0});
  return network;
}

// Lopsided delays put the nodes' estimates of the coordinator's clock apart by as much. That
// matters to leases: they are used up to about half their length, and must be given up beyond it.
Duration choose_asymmetry(Random& random, const ClusterSettings& cluster) {
  if (cluster.protocol != ProtocolKind::kDrtm)
    return pick<Duration>(random, {0us, 0us, 10us, 150us});
  const Duration lease = cluster.lease;
  return std::min<Duration>(pick<Duration>(random, {0us, lease / 8, lease / 3, 2 * lease}), 1500us);
}

ClientShape choose_clients(Random& random) {
  return {.sessions = pick(random, {1U, 2U, 4U, 8U, 8U, 16U, 24U}),
          .sessions_per_client = pick(random, {1U, 3U, 3U, 8U}),
          .transactions = pick(random, {40U, 100U, 100U, 200U}),
          .longest_delay = pick<Duration>(random, {5us, 100us, 1ms}),
          .broken_stream_chance = pick(random, {0.0, 0.0, 0.03, 0.25}),
          .short_timeout_chance = pick(random, {0.0, 0.0, 0.2}),
          .snapshot_chance = pick(random, {0.0, 0.05, 0.2, 0.5})};
}

// Each limit has random numbers of its own, so that adding a limit changes no other.
void choose_limits(Random& random, const Overrides& overrides, Shape& shape) {
  const double share = pick(random, {0.0, 0.1, 0.3, 0.6});
  const uint64_t seed = random.next();
  if (!overrides.small_limits.value_or(true)) return;
  for (const LimitPoint& point : limit_points()) {
    Random own(seed ^ hash_key(point.name));
    double chance = point.usually_shrunk ? 0.95 : overrides.small_limits ? 0.6 : share;
    // Other runs require that no outcome is forgotten. Half of these leave it to client_expiry.
    if (point.name == "outcome.allowance") chance = shape.outcomes_expire ? 0.5 : 0;
    uint64_t value = any_scale(own, point.least, point.most);
    // Under timestamp ordering the workers take ticks in turn, and each needs one in every epoch.
    if (point.name == "epoch.ticks" && shape.cluster.protocol == ProtocolKind::kTo)
      value *= uint64_t{shape.nodes + 1} * shape.cluster.workers;
    shape.limits.push_back(own.chance(chance) ? std::optional(value) : std::nullopt);
  }
}

std::string describe_limits(const Shape& shape) {
  std::string text;
  for (size_t index = 0; index < shape.limits.size(); ++index) {
    if (!shape.limits[index]) continue;
    text += fmt::format("{} {}={}", text.empty() ? "\n  limits:" : "", limit_points()[index].name,
                        *shape.limits[index]);
  }
  return text;
}

}  // namespace

// Each choice is drawn even when it is overridden, so that an override changes nothing else.
Shape shape_of(uint64_t seed, const Overrides& overrides) {
  Random random(mix(seed));
  Shape shape;
  shape.nodes = overrides.nodes.value_or(pick(random, {1U, 2U, 2U, 3U, 3U, 3U, 3U, 4U, 5U, 6U}));
  choose_settings(random, overrides, shape);
  shape.network = choose_network(random);
  shape.control = {.min_delay = 1us, .max_delay = pick<Duration>(random, {4us, 40us, 200us})};
  shape.clients = choose_clients(random);
  shape.schedule = {.step_cost = pick<Duration>(random, {200ns, 2us, 10us}),
                    .burst_chance = pick(random, {0.0, 0.0, 0.7}),
                    .pause_chance = pick(random, {0.0, 0.005, 0.05, 0.2}),
                    .longest_pause = pick<Duration>(random, {20us, 200us, 1ms})};
  for (double& rate : shape.chaos_rates) rate = pick(random, {0.0, 0.02, 0.2, 0.5});
  shape.models_rtm = random.chance(0.5);
  shape.control.asymmetry = choose_asymmetry(random, shape.cluster);
  shape.schedule.slow_checkpoints = random.chance(0.4);
  choose_limits(random, overrides, shape);
  const unsigned coordinators = pick(random, {1U, 1U, 2U, 3U});
  const unsigned faults = pick(random, {1U, 2U, 3U, 5U, 8U});
  if (overrides.faults.value_or(random.chance(0.5))) {
    shape.coordinators = coordinators;
    shape.faults = faults;
  }
  shape.zones = pick(random, {0U, 0U, 2U, 3U});
  return shape;
}

std::string describe(const Shape& shape, std::string_view workload) {
  const ClusterSettings& cluster = shape.cluster;
  const FabricTraits& traits = shape.network.traits;
  const auto with = [](bool set, std::string_view text) { return set ? text : ""; };
  return fmt::format(
      "{}, cache {}, {} nodes of {} workers and {} fibers, {} copies of {} partitions, {} sessions"
      ", {} faults, replicating {}{}{}{}{}{}{}{}{}{}{}{}",
      kProtocolNames.at(raw(cluster.protocol)), kCacheNames.at(raw(cluster.cache)), shape.nodes,
      cluster.workers, cluster.fibers, cluster.replicas, cluster.partitions, shape.clients.sessions,
      shape.faults, cluster.replication == ReplicationKind::kValues ? "values" : "operations",
      with(cluster.backup_reads, ", backup reads"), with(traits.one_sided, ", one-sided"),
      with(!traits.cpu_atomics, ", NIC atomics"),
      with(shape.models_rtm && cluster.protocol == ProtocolKind::kDrtm, ", modelled RTM"),
      with(shape.memory_is_scarce, ", scarce memory"),
      with(shape.outcomes_expire, ", expiring outcomes"),
      with(shape.snapshots_expire, ", expiring snapshots"),
      shape.zones == 0 ? "" : fmt::format(", {} zones", shape.zones), with(!workload.empty(), "; "),
      workload, describe_limits(shape));
}

}  // namespace tactus::sim
