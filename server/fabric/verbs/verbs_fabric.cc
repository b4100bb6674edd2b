#include "server/fabric/verbs/verbs_fabric.h"

#include <sys/timerfd.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <vector>

#include "server/fabric/descriptor.h"
#include "server/fabric/verbs/completion_queue.h"
#include "server/fabric/verbs/greeter.h"
#include "server/fabric/verbs/path_finder.h"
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

// The coordinator refuses such a node, by agreed(). Here it costs only its links.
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
    TACTUS_TRY(poller_.watch(device_.events().alarm_fd(), EPOLLIN, 0));
    TACTUS_TRY_ASSIGN(greeter_, Greeter::create(device_, roster_, worker_, completions_.get()));
    for (const NodeId peer : targets) {
      TACTUS_TRY_ASSIGN(auto link,
                        VerbsLink::create(peer, device_, completions_.get(), depth, counts_));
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

  // The worker connects the link, in poll(), when the path has been found.
  void approach(NodeId peer, const Result<std::shared_ptr<const Path>>& path) {
    VerbsLink& link = *live_link(peer);
    link.fail_unless(path.ok() ? aim(link, *path) : path.error());
  }

  bool poll(FabricEvents& events) override {
    if (links().empty()) return false;
    const bool connected = !approaches_.empty() && connect_links();
    const Result<std::span<const ibv_wc>> batch = completions_.poll();
    if (batch.ok()) {
      for (const ibv_wc& completion : *batch) dispatch(completion, events);
    }
    if (device_.events().alarmed()) fail_links(device_.events().cause());
    if (!batch.ok()) fail_links(batch.error().message);
    const bool completed = batch.ok() && !batch->empty();
    if (greeting_timer_ && !completed) tend_greetings();
    const bool flushed = flush_links();
    const bool failed = report_failures(events);
    if (links().empty()) stop_watching();
    return failed || connected || completed || flushed;
  }

  // A path that has been found, like the alarm, keeps wait_fd() readable by itself.
  bool arm() override {
    if (links().empty()) return true;
    if (greeting_timer_) tend_greetings();
    return !flush_links() && !has_failure() && completions_.arm();
  }

  VerbCounts verbs() const override { return counts_; }
  int wait_fd() const override { return poller_.fd(); }

 private:
  struct Approach {
    NodeId peer{};
    uint32_t greeter = 0;
    std::shared_ptr<const Path> path;
  };

  Result<void> aim(VerbsLink& link, const std::shared_ptr<const Path>& path) {
    Counterpart other{device_.route(), 0, link.address()};
    if (link.peer() != roster_.plan().self) {
      TACTUS_TRY_ASSIGN(other, read_card(roster_, link.peer(), worker_));
    }
    link.aim(other.route, other.pair);
    approaches_.push_back({link.peer(), other.greeter, path});
    TACTUS_TRY(poller_.watch(path->fd(), EPOLLIN, 0));
    return greeting_timer_ ? Result<void>() : start_greeting_timer();
  }

  bool connect_links() {
    return 0 != std::erase_if(approaches_, [this](const Approach& approach) {
             if (!approach.path->settled()) return false;
             poller_.forget(approach.path->fd());
             if (VerbsLink* link = live_link(approach.peer))
               link->fail_unless(connect(*link, approach));
             return true;
           });
  }

  Result<void> connect(VerbsLink& link, const Approach& approach) {
    if (approach.path->address() == nullptr) {
      Error error = device_.failure("find a path to the peer", approach.path->error());
      error.message += "; check that rdma_gid has a route to it";
      return error;
    }
    TACTUS_TRY(link.connect());
    if (link.peer() != roster_.plan().self) {
      return greeter_->introduce(link.peer(), approach.path, approach.greeter);
    }
    link.note_peer_ready();
    return {};
  }

  void fail_links(std::string_view cause) {
    for (const auto& link : links()) link->fail(cause);
  }

  // With no link left, nothing must keep the worker awake: not even their flushed requests.
  void stop_watching() {
    for (const Approach& approach : approaches_) poller_.forget(approach.path->fd());
    poller_.forget(completions_.fd());
    poller_.forget(device_.events().alarm_fd());
    poller_.forget(greeting_timer_.get());
  }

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
      if (ready.ok() && *ready == link->peer()) link->note_peer_ready();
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
  std::vector<Approach> approaches_;
  Descriptor greeting_timer_;  // Until every link has started.
  Duration waited_{};
  VerbCounts counts_;
};

class VerbsMesh final : public Mesh {
 public:
  VerbsMesh(const MeshPlan& plan, const Device& device, PathFinder& paths)
      : roster_(FabricKind::kRdma, plan), device_(device), paths_(paths) {}

  // The members that each worker has a link to.
  const std::vector<NodeId>& targets() const {
    return device_.route().atomics == AtomicsMode::kNic ? roster_.plan().members : roster_.peers();
  }

  Result<void> open() {
    detail_.put_fixed(device_.route());
    for (unsigned worker = 0; worker < roster_.plan().workers; ++worker) {
      TACTUS_TRY_ASSIGN(Poller poller, Poller::create());
      endpoints_.push_back(
          std::make_unique<VerbsEndpoint>(device_, roster_, worker, std::move(poller)));
      TACTUS_TRY(endpoints_.back()->open(targets()));
      endpoints_.back()->write_card(detail_);
    }
    return {};
  }

  std::string card() const override { return roster_.card(detail_.view()); }

  Result<void> connect(const std::map<NodeId, std::string>& cards) override {
    TACTUS_TRY(roster_.learn(cards));
    for (const NodeId peer : targets()) {
      const Result<std::shared_ptr<const Path>> path = find_path(peer);
      for (const auto& endpoint : endpoints_) endpoint->approach(peer, path);
    }
    return {};
  }

  Endpoint& endpoint(unsigned worker) override { return *endpoints_.at(worker); }

 private:
  Result<std::shared_ptr<const Path>> find_path(NodeId peer) {
    NodeRoute route = device_.route();
    if (peer != roster_.plan().self) {
      TACTUS_TRY_ASSIGN(const Counterpart other, read_card(roster_, peer, 0));
      TACTUS_TRY(check_match(roster_, peer, route, other.route));
      route = other.route;
    }
    return paths_.find(device_.domain(), device_.path_to(route));
  }

  Roster roster_;
  const Device& device_;
  PathFinder& paths_;
  Buffer detail_;
  std::vector<std::unique_ptr<VerbsEndpoint>> endpoints_;
};

class VerbsFabric final : public Fabric {
 public:
  explicit VerbsFabric(std::unique_ptr<Device> device)
      : device_(std::move(device)),
        traits_{.one_sided = true,
                .cpu_atomics = device_->route().atomics != AtomicsMode::kNic,
                .flush_late = true} {}

  FabricTraits traits() const override { return traits_; }

  std::map<std::string, std::string> agreed() const override {
    return {{"rdma_atomics", traits_.cpu_atomics ? "owner or mixed" : "nic"},
            {"the kind of rdma_gid", std::string(name_of(device_->route().gid_kind))}};
  }

  Result<void> check() override { return device_->refresh(); }

  Result<std::unique_ptr<Mesh>> open(const MeshPlan& plan) override {
    TACTUS_TRY(device_->refresh());
    auto mesh = std::make_unique<VerbsMesh>(plan, *device_, paths_);
    TACTUS_TRY(device_->share_among(mesh->targets().size() * plan.workers));
    TACTUS_TRY(mesh->open());
    return mesh;
  }

 private:
  std::unique_ptr<Device> device_;
  PathFinder paths_;
  FabricTraits traits_;
};

}  // namespace

Result<std::unique_ptr<Fabric>> make_verbs_fabric(const ClusterSettings& cluster,
                                                  const NodeSettings& node, ExposedMemory memory) {
  TACTUS_TRY_ASSIGN(std::unique_ptr<Device> device, Device::open(cluster, node, memory));
  return std::make_unique<VerbsFabric>(std::move(device));
}

}  // namespace tactus
