// Stands in for gRPC between clients and the cluster. The shipped code encodes and parses the
// batches on both sides.
#pragma once

#include <functional>
#include <list>
#include <memory>
#include <string>

#include "client/rpc/node_streams.h"
#include "tactus/cluster_status.h"
#include "tests/sim/cluster.h"
#include "tests/sim/reply_audit.h"

namespace tactus::sim {

enum class Streams {
  kReliable,  // They end only with their nodes.
  kFlaky,     // They also break or fall silent, and calls wait in them until their deadlines.
};

// It outlives the cluster's nodes, which answer their calls as they are destroyed. Each callback
// runs in a step of its own.
class ClientNetwork {
 public:
  using Listener = std::function<void(const StreamEvent&)>;

  ClientNetwork(World& world, const Shape& shape);
  ~ClientNetwork();

  void connect(Cluster& cluster);

  std::shared_ptr<NodeStream> open(const std::string& address, Streams kind, Listener listener);
  void fetch_status(std::function<void(Result<ClusterStatus>)> callback);

  ReplyAudit& audit() { return audit_; }

  // No copy of a call is on its way to a node or in one.
  bool idle() const { return batches_.empty(); }
  std::string describe_unanswered();

 private:
  class Stream;
  struct Batch;

  void end_streams_to(const Machine& machine);
  Duration delay();

  World& world_;
  const Shape& shape_;
  Cluster* cluster_ = nullptr;
  ReplyAudit audit_;
  std::vector<std::weak_ptr<Stream>> streams_;
  std::list<Batch> batches_;
  Result<ClusterStatus> status_ = ClusterStatus{};
  Instant status_expiry_{};
  unsigned silences_ = 0;
};

}  // namespace tactus::sim
