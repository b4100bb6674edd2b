#include "tests/sim/sim_client.h"

#include <algorithm>

namespace tactus::sim {
namespace {

using namespace std::chrono_literals;

constexpr Duration kShortestStatusPause = 200us;
constexpr double kReleaseChance = 0.03;

}  // namespace

SimClient::SimClient(World& world, const Shape& shape, Chaos& chaos, ClientNetwork& network,
                     Streams streams)
    : world_(world),
      shape_(shape),
      network_(network),
      streams_(streams),
      core_(*this, world, world.random().next() | 1, &chaos),
      status_pause_(kShortestStatusPause) {}

void SimClient::send(const CallSpec& call, Callback callback) {
  CallOptions options{.delivery = call.delivery};
  options.home.partition = call.partition;
  options.home.table = call.home_table;
  options.home.key = call.home_key;
  if (call.has_one_outcome) network_.audit().expect_one_outcome(call.argument);
  auto done = [this, argument = call.argument, callback = std::move(callback)](Reply& reply) {
    CallResult result{.epoch = Epoch{reply.epoch}, .resent = network_.audit().was_resent(argument)};
    if (reply.ok()) {
      result.value = std::move(*reply);
    } else {
      result.error = reply.error();
      if (reply.error().code != ErrorCode::kUnknownOutcome) network_.audit().note_failure(argument);
    }
    // A real client does so only as it closes. This one carries on, which must be safe too.
    if (world_.random().chance(kReleaseChance))
      core_.release_outcomes(world_.now(), world_.now() + shape_.cluster.failure_timeout);
    callback(result);
  };
  const std::string_view argument = call.argument;
  const Instant now = world_.now();
  core_.submit({call.kind, call.procedure, {&argument, 1}, options, call.at}, std::move(done), now,
               call.timeout ? now + *call.timeout : kNever, /*write_now=*/!polling_);
}

void SimClient::release(OpenSnapshot snapshot) {
  send({.kind = wire::CallKind::kReleaseSnapshot,
        .delivery = Delivery::kAtMostOnce,
        .partition = snapshot.home,
        .at = {snapshot.epoch}},
       [](const CallResult&) {});
}

uint32_t SimClient::any_node() {
  const std::vector<NodeStatus>& nodes = core_.map().status().nodes;
  if (nodes.empty()) return 0;
  const NodeStatus& node = nodes[world_.random().below(nodes.size())];
  return node.state == "up" ? node.id : 0;
}

std::shared_ptr<NodeStream> SimClient::open(const std::string& address) {
  return network_.open(address, streams_, [this](const StreamEvent& event) { poll(event); });
}

void SimClient::wake() {
  if (!polling_) poll_by(world_.now());
}

void SimClient::run_callbacks(std::vector<FinishedCall>& calls) {
  for (auto& [done, reply] : calls) done(reply);
  calls.clear();
}

void SimClient::poll(const std::optional<StreamEvent>& event) {
  polling_ = true;
  core_.poll(event);
  polling_ = false;
  poll_by(core_.due());
}

void SimClient::poll_by(Instant when) {
  when = std::max(when, world_.now());
  if (when >= next_poll_) return;
  next_poll_ = when;
  world_.after(when - world_.now(), [this, when] {
    if (next_poll_ != when) return;  // An earlier poll has taken this one's place.
    next_poll_ = kNever;
    poll(std::nullopt);
  });
}

void SimClient::refresh_status() {
  status_wanted_ = true;
  if (!fetching_status_) fetch_status();
}

// The pause between fetches grows while they are wanted without a break.
void SimClient::fetch_status() {
  status_wanted_ = false;
  fetching_status_ = true;
  network_.fetch_status([this](Result<ClusterStatus> status) {
    core_.set_status(std::move(status));
    poll(std::nullopt);
    world_.after(status_pause_, [this] {
      fetching_status_ = false;
      status_pause_ = status_wanted_
                          ? std::min(2 * status_pause_, shape_.cluster.failure_timeout / 2)
                          : kShortestStatusPause;
      if (status_wanted_) fetch_status();
    });
  });
}

}  // namespace tactus::sim
