// All the parts that every simulated run needs, in an order in which they can be destroyed.
#pragma once

#include <algorithm>
#include <deque>

#include "tests/sim/seeded_chaos.h"
#include "tests/sim/sim_client.h"

namespace tactus::sim {

struct TestBed {
  // Starts no process.
  TestBed(uint64_t seed, const Shape& chosen)
      : shape(chosen),
        world(seed, shape.schedule),
        chaos(world, shape),
        network(world, shape),
        cluster(world, shape, chaos) {
    network.connect(cluster);
  }

  SimClient& add_client(Streams streams) {
    return clients.emplace_back(world, shape, chaos, network, streams);
  }

  // No client waits for an outcome, and no copy of a call is on its way or in a node.
  bool calls_have_ended() const {
    return network.idle() && std::ranges::all_of(clients, &SimClient::idle);
  }

  const Shape shape;
  World world;
  SeededChaos chaos;
  ClientNetwork network;
  Cluster cluster;
  std::deque<SimClient> clients;
};

}  // namespace tactus::sim
