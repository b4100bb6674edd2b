// The shipped client's dispatch and retry code, on simulated time and streams.
#pragma once

#include <functional>
#include <optional>
#include <string>

#include "client/dispatch/core.h"
#include "tests/sim/client_network.h"

namespace tactus::sim {

// A Request that owns its bytes.
struct CallSpec {
  wire::CallKind kind = wire::CallKind::kRun;
  std::string_view procedure;
  std::string argument;
  Delivery delivery = Delivery::kReadOnly;
  // Its home, by number or by a row. With neither, and no node in `at`, the client picks one.
  std::optional<unsigned> partition;
  std::string_view home_table;
  std::string home_key;
  ReadPoint at;
  std::optional<Duration> timeout;
  bool has_one_outcome = false;  // See ReplyAudit::expect_one_outcome().
};

struct CallResult {
  std::optional<Error> error;
  std::string value;
  Epoch epoch{};
  bool resent = false;  // So the call may have run in an earlier epoch.
};

class SimClient final : private DispatchHost {
 public:
  using Callback = std::function<void(const CallResult&)>;

  SimClient(World& world, const Shape& shape, Chaos& chaos, ClientNetwork& network,
            Streams streams);

  void send(const CallSpec& call, Callback callback);
  void release(OpenSnapshot snapshot);
  bool idle() const { return core_.idle(); }

  // A random one of the nodes that it believes to be up, or zero.
  uint32_t any_node();

 private:
  std::shared_ptr<NodeStream> open(const std::string& address) override;
  void refresh_status() override;
  void wake() override;
  void write(NodeStream& stream, std::string_view batch) override { stream.write(batch); }
  void run_callbacks(std::vector<FinishedCall>& calls) override;

  void poll(const std::optional<StreamEvent>& event);
  void poll_by(Instant when);
  void fetch_status();

  World& world_;
  const Shape& shape_;
  ClientNetwork& network_;
  const Streams streams_;
  DispatchCore core_;
  bool polling_ = false;
  Instant next_poll_ = kNever;
  bool status_wanted_ = false;
  bool fetching_status_ = false;  // Or pausing after a fetch.
  Duration status_pause_;
};

}  // namespace tactus::sim
