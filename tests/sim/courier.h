// Carries calls to nodes and replies back, and sends again as the client library does.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "tests/sim/cluster.h"

namespace tactus::sim {

enum class Delivery {
  kExactlyOnce,  // Under its identity, until it has an outcome.
  kAtMostOnce,
  kRepeatable,  // It changes nothing.
};

struct Request {
  CallKind kind = CallKind::kRun;
  std::string_view procedure;
  std::string argument;
  Delivery delivery = Delivery::kRepeatable;
  CallIdentity identity;       // Its client, slot and sequence, for kExactlyOnce.
  bool surely_writes = false;  // If it commits. Copies that only read may each run.
  std::optional<PartitionId> home;
  NodeId node{};  // With neither this nor a home, any node will do.
  Epoch snapshot{};
  std::optional<Duration> time_allowed;  // For the first copy.
};

struct Reply {
  std::optional<Error> error;  // kUnknownOutcome if the client cannot tell.
  std::string value;
  Epoch epoch{};
  bool resent = false;  // So the call may have run in an earlier epoch.
};

// It outlives the cluster's nodes, which answer their calls as they die.
class Courier final : public CallOwner {
 public:
  using Callback = std::function<void(const Reply&)>;

  Courier(World& world, const Shape& shape) : world_(world), shape_(shape) {}
  void connect(Cluster& cluster) { cluster_ = &cluster; }

  void send(Request request, Callback callback);

  // No call waits for an outcome, and no copy of one is on its way or in a node.
  bool idle() const { return open_exchanges_ == 0 && copies_.empty(); }
  std::string describe_waiting() const;

  void on_replies(std::span<Call* const> calls) override;

 private:
  struct Exchange {
    Request request;
    Callback callback;     // Null once it has an outcome.
    uint64_t awaited = 0;  // The copy whose reply counts.
    unsigned retries = 0;
    std::optional<std::string> result;  // Of any copy that committed.
    bool failed = false;
  };

  struct Copy {
    std::shared_ptr<Exchange> exchange;
    NodeId node{};
    std::string_view argument;
    Call call;
  };

  void transmit(const std::shared_ptr<Exchange>& exchange);
  void retry(const std::shared_ptr<Exchange>& exchange);
  void watch(const std::shared_ptr<Exchange>& exchange, uint64_t tag, uint64_t view);
  void refresh_routes();
  void give_up_on_copy(const std::shared_ptr<Exchange>& exchange);
  void deliver(uint64_t tag);
  void receive(uint64_t tag);
  void finish(Exchange& exchange, const Reply& reply);
  static void check_agreement(Exchange& exchange, const Call* call);
  NodeId route(const Request& request);
  Duration delay();

  World& world_;
  const Shape& shape_;
  Cluster* cluster_ = nullptr;
  std::map<uint64_t, Copy> copies_;  // By their calls' tags.
  uint64_t tags_ = 0;
  uint64_t open_exchanges_ = 0;
  Status routes_;
  Instant routes_read_{};
  Epoch known_epoch_{};
};

}  // namespace tactus::sim
