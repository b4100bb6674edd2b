// The coherent cache of remote rows; see docs/caching.md. Every node is both a server, which lends
// pages of its primaries, and a client, which keeps pages of the others'.
#pragma once

#include "server/cache/cache_client.h"
#include "server/cache/cache_server.h"

namespace tactus {

// What the workers of one node share during one view. Thread-safe.
struct NodeCache {
  NodeCache(const ClusterSettings& settings, const ClusterView& view, const Clock& node_clock,
            CacheMetrics& metrics, MemoryBudget& memory);

  const CacheKind scheme;
  const Clock& clock;
  std::deque<PageDirectory> directories;  // By partition.
  LeaseTable leases;
  CachedPages pages;
};

// One worker's two sides. They answer its peers' requests for as long as it is polled.
struct WorkerCache {
  WorkerCache(WorkerContext& worker, NodeCache& node, CoherencePolicy& policy)
      : server({worker, node.scheme, node.clock, node.directories, node.leases, policy}),
        client({worker, node.scheme, node.clock, node.pages, policy}) {}

  CacheServer server;
  CacheClient client;
};

}  // namespace tactus
