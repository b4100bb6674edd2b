// The fabric of a cluster that runs in one thread. Its seed and its clock decide all that it does.
#pragma once

#include <cstdint>
#include <memory>

#include "common/actor.h"
#include "common/clock.h"
#include "common/random.h"
#include "server/fabric/fabric.h"

namespace tactus {

struct DelayRange {
  Duration least{};
  Duration most{};
};

struct SimNetworkOptions {
  // Unless one_sided, READ and CAS wait for the owner's poll(). Unless cpu_atomics, a CAS loads and
  // stores in separate steps, and so loses what the owner's CPU writes in between.
  FabricTraits traits{.one_sided = true, .cpu_atomics = true};
  bool owner_serves_cas = false;  // Although READs are one-sided, as with AtomicsMode::kOwner.

  DelayRange delay{std::chrono::microseconds(1), std::chrono::microseconds(20)};  // One way.
  double stall_chance = 0.01;  // That a message, a batch or a completion also waits for `stall`.
  DelayRange stall{std::chrono::microseconds(50), std::chrono::microseconds(500)};

  // That a batch is spread over time: its operations, and the cache lines of each READ in random
  // order, are `tear_gap` apart.
  double tear_chance = 0.2;
  DelayRange tear_gap{Duration::zero(), std::chrono::microseconds(30)};

  double immediate_chance = 0;       // That a one-sided batch completes inside post(), as on shm.
  double reported_close_chance = 1;  // That peers get on_failure when a mesh is destroyed.
};

struct SimNetworkCounters {
  uint64_t messages = 0;
  uint64_t message_bytes = 0;
  uint64_t batches = 0;
  uint64_t reads = 0;
  uint64_t cases = 0;
  uint64_t torn_reads = 0;  // READs whose memory changed between their first line and their last.
  uint64_t owner_ops = 0;   // READs and CASes that used the owner's CPU.
};

enum class Cut {
  kSilent,    // Traffic waits, in order, for heal().
  kReported,  // Connections break, those made before heal() too, and both ends get on_failure.
};

// Poll it like any actor. due() is the time of its next event, by the clock passed in. Once poll()
// has returned true, any endpoint may have work. To pause a node, stop polling that node: its
// memory goes on serving one-sided operations.
class SimNetwork final : public Actor {
 public:
  // The clock and the random numbers outlive the network, and the network outlives its fabrics.
  SimNetwork(const Clock& clock, Random& random, const SimNetworkOptions& options = {});
  ~SimNetwork() override;

  // One life of a node. To crash it, destroy its mesh and then this fabric: its memory is not
  // touched again, and each peer receives some prefix of what was on its way.
  std::unique_ptr<Fabric> attach(ExposedMemory memory);

  // For what is sent from now on, in one direction.
  void set_delay(NodeId from, NodeId to, DelayRange delay);

  // In both directions.
  void cut(NodeId one, NodeId other, Cut kind);
  void heal(NodeId one, NodeId other);
  void heal_all();

  const SimNetworkCounters& counters() const;

  std::string_view name() const override { return "network"; }
  bool poll() override;
  Instant due() const override;
  void sleep() override {}
  void wake() override {}

  class Wires;

 private:
  std::unique_ptr<Wires> wires_;
};

}  // namespace tactus
