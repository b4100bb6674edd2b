#include "server/fabric/verbs/verbs_fabric.h"

#include <sys/timerfd.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <vector>

#include "server/fabric/descriptor.h"
#include "server/fabric/verbs/completion_queue.h"
#include "server/fabric/verbs/greeter.h"
#include "server/fabric/verbs/verbs_link.h"

namespace tactus {
namespace {

constexpr Duration kGreetingInterval = std::chrono::milliseconds(50);

// What one worker of a peer has told one worker here. A card holds the node's route, and then for
// each worker its greeter's number and the address of its queue pair for each member.
struct Counterpart {
  NodeRoute route;
  uint32_t greeter = 0;
  PairAddress pair;
};

Result<Counterpart> read_card(const Roster& roster, NodeId peer, unsigned worker) {
  Reader card(roster.detail_of(peer));
  Counterpart found{card.fixed<NodeRoute>()};
  for (unsigned each = 0; each <= worker; ++each) {
    found.greeter = card.fixed<uint32_t>();
    found.pair = {};
    for (auto count = card.fixed<uint16_t>(); count > 0; --count) {
      const auto member = card.fixed<NodeId>();
      const auto pair = card.fixed<PairAddress>();
      if (member == roster.plan().self) found.pair = pair;
    }
  }
  if (!card.ok() || found.pair.number == 0)
    return roster.bad_card(peer, "has no queue pair for this node");
  return found;
}

Result<void> check_match(const Roster& roster, NodeId peer, const NodeRoute& own,
                         const NodeRoute& other) {
  if ((own.atomics == AtomicsMode::kNic) != (other.atomics == AtomicsMode::kNic)) {
    return roster.bad_card(peer, "has other atomics; give every node the same `rdma_atomics`");
  }
  if (own.gid_kind != other.gid_kind) {
    return roster.bad_card(peer,
                           "has another kind of GID; set `rdma_gid` so that all nodes use "
                           "InfiniBand, or the same version of RoCE");
  }
  return {};
}

class VerbsEndpoint final : public LinkedEndpoint<VerbsLink> {
 public:
  VerbsEndpoint(const Device& device, const Roster& roster, unsigned worker, Poller poller)
      : device_(device), roster_(roster), worker_(worker), poller_(std::move(poller)) {}
  ~VerbsEndpoint() override { destroy_links(); }

  Result<void> open(const std::vector<NodeId>& targets) {
    if (targets.empty()) return {};
    const uint32_t greetings = Greeter::queue_entries(device_, roster_);
    TACTUS_TRY_ASSIGN(const uint32_t depth, send_queue_depth(targets.size(), greetings));
    const size_t entries = targets.size() * (depth + VerbsLink::kSlots) + greetings;
    TACTUS_TRY(completions_.open(device_, static_cast<int>(entries), worker_));
    TACTUS_TRY(poller_.watch(completions_.fd(), EPOLLIN, 0));
    TACTUS_TRY_ASSIGN(greeter_, Greeter::create(device_, roster_, worker_, completions_.get()));
    for (const NodeId peer : targets) {
      TACTUS_TRY_ASSIGN(auto link, VerbsLink::create(peer, device_, completions_.get(), depth));
      add_link(std::move(link));
    }
    return {};
  }

  void write_card(Buffer& card) const {
    card.put_fixed(greeter_ ? greeter_->number() : 0);
    card.put_fixed(static_cast<uint16_t>(links().size()));
    for (const auto& link : links()) {
      card.put_fixed(link->peer());
      card.put_fixed(link->address());
    }
  }

  Result<void> connect() {
    for (const auto& link : links()) {
      const NodeId peer = link->peer();
      if (peer == roster_.plan().self) {
        TACTUS_TRY(link->connect(device_.route(), link->address()));
        link->start();
        continue;
      }
      TACTUS_TRY_ASSIGN(const Counterpart other, read_card(roster_, peer, worker_));
      TACTUS_TRY(check_match(roster_, peer, device_.route(), other.route));
      link->fail_unless(link->connect(other.route, other.pair));
      if (!link->failed()) link->fail_unless(greeter_->introduce(peer, other.route, other.greeter));
    }
    return roster_.peers().empty() ? Result<void>() : start_greeting_timer();
  }

  bool poll(FabricEvents& events) override {
    if (links().empty()) return false;
    const Result<std::span<const ibv_wc>> batch = completions_.poll();
    if (batch.ok()) {
      for (const ibv_wc& completion : *batch) dispatch(completion, events);
    } else {
      for (const auto& link : links()) link->fail(batch.error().message);
    }
    const bool completed = batch.ok() && !batch->empty();
    if (greeting_timer_ && !completed) tend_greetings();
    const bool flushed = flush_links();
    return report_failures(events) || completed || flushed;
  }

  bool arm() override {
    if (links().empty()) {
      // The flushed requests of failed links must not keep the worker awake.
      if (greeter_) poller_.forget(completions_.fd());
      greeting_timer_ = {};
      return true;
    }
    if (greeting_timer_) tend_greetings();
    return !flush_links() && !has_failure() && completions_.arm();
  }

  int wait_fd() const override { return poller_.fd(); }

 private:
  // Every request may complete, as all do after an error, and the queue must not overrun.
  Result<uint32_t> send_queue_depth(size_t links, uint32_t greetings) const {
    const ibv_device_attr& limits = device_.limits();
    const int64_t share = (limits.max_cqe - int64_t{greetings}) / static_cast<int64_t>(links);
    const auto depth =
        std::min<int64_t>({VerbsLink::kMaxDepth, limits.max_qp_wr, share - VerbsLink::kSlots});
    if (depth >= VerbsLink::kMinDepth) return static_cast<uint32_t>(depth);
    return Error{ErrorCode::kIo,
                 fmt::format("the queues of {} are too short for {} peers (max_qp_wr {}, max_cqe "
                             "{}); use fewer nodes, or fabric = \"tcp\"",
                             device_.name(), links, limits.max_qp_wr, limits.max_cqe)};
  }

  void dispatch(const ibv_wc& completion, FabricEvents& events) {
    const auto id = std::bit_cast<WorkId>(completion.wr_id);
    if (id.kind == WorkId::Kind::kSend || id.kind == WorkId::Kind::kReceive) {
      if (VerbsLink* link = live_link(id.peer)) link->complete(completion, events);
      return;
    }
    const Result<std::optional<NodeId>> ready = greeter_->complete(completion);
    for (const auto& link : links()) {
      if (ready.ok() && *ready == link->peer()) link->start();
      if (!ready.ok() && !link->started()) link->fail(ready.error().message);
    }
  }

  Result<void> start_greeting_timer() {
    TACTUS_TRY_ASSIGN(
        greeting_timer_,
        Descriptor::checked(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK),
                            "create a timer"));
    const timespec interval{0, kGreetingInterval.count()};
    const itimerspec schedule{interval, interval};
    timerfd_settime(greeting_timer_.get(), 0, &schedule, nullptr);
    return poller_.watch(greeting_timer_.get(), EPOLLIN, 0);
  }

  // Counts ticks that it has seen, not time, so that a worker's own pause fails no peer.
  void tend_greetings() {
    if (std::ranges::all_of(links(), [](const auto& link) { return link->started(); })) {
      poller_.forget(greeting_timer_.get());
      greeting_timer_ = {};
      return;
    }
    uint64_t ticks = 0;
    if (read(greeting_timer_.get(), &ticks, sizeof ticks) <= 0) return;
    waited_ += kGreetingInterval;
    for (const auto& link : links()) {
      if (link->started()) continue;
      link->fail_unless(greeter_->greet(link->peer(), true));
      if (waited_ <= link_patience(device_.cluster())) continue;
      link->fail(
          fmt::format("no answer on {} within {} ms; check with ibv_rc_pingpong that the "
                      "hosts reach each other on the port and GID in their logs",
                      device_.name(), waited_ / std::chrono::milliseconds(1)));
    }
  }

  const Device& device_;
  const Roster& roster_;
  const unsigned worker_;
  Poller poller_;
  CompletionQueue completions_;
  std::unique_ptr<Greeter> greeter_;
  Descriptor greeting_timer_;  // Until every peer has been heard.
  Duration waited_{};
};

class VerbsMesh final : public Mesh {
 public:
  explicit VerbsMesh(const MeshPlan& plan) : roster_(FabricKind::kRdma, plan) {}

  Result<void> open(Device& device) {
    const MeshPlan& plan = roster_.plan();
    const bool loopback = device.route().atomics == AtomicsMode::kNic;
    const std::vector<NodeId>& targets = loopback ? plan.members : roster_.peers();
    TACTUS_TRY(device.refresh(targets.size() * plan.workers));
    detail_.put_fixed(device.route());
    for (unsigned worker = 0; worker < plan.workers; ++worker) {
      TACTUS_TRY_ASSIGN(Poller poller, Poller::create());
      endpoints_.push_back(
          std::make_unique<VerbsEndpoint>(device, roster_, worker, std::move(poller)));
      TACTUS_TRY(endpoints_.back()->open(targets));
      endpoints_.back()->write_card(detail_);
    }
    return {};
  }

  std::string card() const override { return roster_.card(detail_.view()); }

  Result<void> connect(const std::map<NodeId, std::string>& cards) override {
    TACTUS_TRY(roster_.learn(cards));
    for (const auto& endpoint : endpoints_) TACTUS_TRY(endpoint->connect());
    return {};
  }

  Endpoint& endpoint(unsigned worker) override { return *endpoints_.at(worker); }

 private:
  Roster roster_;
  Buffer detail_;
  std::vector<std::unique_ptr<VerbsEndpoint>> endpoints_;
};

class VerbsFabric final : public Fabric {
 public:
  explicit VerbsFabric(std::unique_ptr<Device> device)
      : device_(std::move(device)),
        traits_{.one_sided = true, .cpu_atomics = device_->route().atomics != AtomicsMode::kNic} {}

  FabricTraits traits() const override { return traits_; }

  Result<std::unique_ptr<Mesh>> open(const MeshPlan& plan) override {
    auto mesh = std::make_unique<VerbsMesh>(plan);
    TACTUS_TRY(mesh->open(*device_));
    return mesh;
  }

 private:
  std::unique_ptr<Device> device_;
  FabricTraits traits_;
};

}  // namespace

Result<std::unique_ptr<Fabric>> make_verbs_fabric(const ClusterSettings& cluster,
                                                  const NodeSettings& node, ExposedMemory memory) {
  TACTUS_TRY_ASSIGN(std::unique_ptr<Device> device, Device::open(cluster, node, memory));
  return std::make_unique<VerbsFabric>(std::move(device));
}

}  // namespace tactus
