#include "server/fabric/verbs/verbs_fabric.h"

#include <sys/timerfd.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <vector>

#include "server/fabric/poller.h"
#include "server/fabric/system_calls.h"
#include "server/fabric/verbs/completion_queue.h"
#include "server/fabric/verbs/path_resolver.h"
#include "server/fabric/verbs/queue_pair_handshake.h"
#include "server/fabric/verbs/verbs_link.h"

namespace tactus {
namespace {

constexpr Duration kHandshakeInterval = std::chrono::milliseconds(50);

// What one worker here needs to reach the worker of the same number on a peer. A node's transport
// address holds its NodeRoute and then, for each worker, the number of its handshake queue pair and
// the address of its queue pair for each member.
struct RemoteWorker {
  NodeRoute route;
  uint32_t handshake_pair = 0;
  PairAddress pair;
};

Result<RemoteWorker> read_remote_worker(const PeerDirectory& directory, NodeId peer,
                                        unsigned worker) {
  Reader info(directory.transport_address_of(peer));
  RemoteWorker found{info.fixed<NodeRoute>()};
  for (unsigned each = 0; each <= worker; ++each) {
    found.handshake_pair = info.fixed<uint32_t>();
    found.pair = {};
    for (auto count = info.fixed<uint16_t>(); count > 0; --count) {
      const auto member = info.fixed<NodeId>();
      const auto pair = info.fixed<PairAddress>();
      if (member == directory.plan().self) found.pair = pair;
    }
  }
  if (!info.ok() || found.pair.number == 0)
    return directory.bad_info(peer, "has no queue pair for this node");
  return found;
}

// The coordinator normally refuses a node that differs in these, through Fabric::agreed(). If one
// gets this far, only the links to it fail.
Result<void> check_match(const PeerDirectory& directory, NodeId peer, const NodeRoute& own,
                         const NodeRoute& other) {
  if ((own.atomics == AtomicsMode::kNic) != (other.atomics == AtomicsMode::kNic)) {
    return directory.bad_info(peer, "has other atomics; give every node the same `rdma_atomics`");
  }
  if (own.gid_kind != other.gid_kind) {
    return directory.bad_info(peer,
                              "has another kind of GID; set `rdma_gid` so that all nodes use "
                              "InfiniBand, or the same version of RoCE");
  }
  return {};
}

class VerbsEndpoint final : public LinkedEndpoint<VerbsLink> {
 public:
  VerbsEndpoint(const Device& device, const PeerDirectory& directory, unsigned worker,
                Poller poller)
      : device_(device), directory_(directory), worker_(worker), poller_(std::move(poller)) {}
  ~VerbsEndpoint() override { destroy_links(); }

  Result<void> open(const std::vector<NodeId>& targets) {
    if (targets.empty()) return {};
    const uint32_t handshake_entries = QueuePairHandshake::queue_entries(device_, directory_);
    TACTUS_TRY_ASSIGN(const uint32_t depth, send_queue_depth(targets.size(), handshake_entries));
    const size_t entries = targets.size() * (depth + VerbsLink::kSlots) + handshake_entries;
    TACTUS_TRY(completions_.open(device_, static_cast<int>(entries), worker_));
    TACTUS_TRY(poller_.watch(completions_.fd(), EPOLLIN, 0));
    TACTUS_TRY(poller_.watch(device_.events().alarm_fd(), EPOLLIN, 0));
    TACTUS_TRY_ASSIGN(handshake_,
                      QueuePairHandshake::create(device_, directory_, worker_, completions_.get()));
    for (const NodeId peer : targets) {
      TACTUS_TRY_ASSIGN(auto link,
                        VerbsLink::create(peer, device_, completions_.get(), depth, counts_));
      add_link(std::move(link));
    }
    return {};
  }

  void write_addresses(Buffer& info) const {
    info.put_fixed(handshake_ ? handshake_->number() : 0);
    info.put_fixed(static_cast<uint16_t>(links().size()));
    for (const auto& link : links()) {
      info.put_fixed(link->peer());
      info.put_fixed(link->address());
    }
  }

  // The worker connects the link later, in poll(), once the path has been resolved.
  void begin_connecting(NodeId peer, const Result<std::shared_ptr<const Path>>& path) {
    VerbsLink& link = *live_link(peer);
    link.fail_unless(path.ok() ? set_peer(link, *path) : path.error());
  }

  bool poll(FabricEvents& events) override {
    if (links().empty()) return false;
    const bool connected = !pending_links_.empty() && connect_links();
    const Result<std::span<const ibv_wc>> batch = completions_.poll();
    if (batch.ok()) {
      for (const ibv_wc& completion : *batch) dispatch(completion, events);
    }
    if (device_.events().alarmed()) fail_links(device_.events().cause());
    if (!batch.ok()) fail_links(batch.error().message);
    const bool completed = batch.ok() && !batch->empty();
    if (handshake_timer_ && !completed) repeat_handshakes();
    const bool flushed = flush_links();
    const bool failed = report_failures(events);
    if (links().empty()) stop_watching();
    return failed || connected || completed || flushed;
  }

  // A resolved path and the device's alarm each keep wait_fd() readable, so arm() checks neither.
  bool arm() override {
    if (links().empty()) return true;
    if (handshake_timer_) repeat_handshakes();
    return !flush_links() && !has_failure() && completions_.arm();
  }

  VerbCounts verbs() const override { return counts_; }
  int wait_fd() const override { return poller_.fd(); }

 private:
  struct PendingLink {
    NodeId peer{};
    uint32_t handshake_pair = 0;
    std::shared_ptr<const Path> path;
  };

  Result<void> set_peer(VerbsLink& link, const std::shared_ptr<const Path>& path) {
    RemoteWorker other{device_.route(), 0, link.address()};
    if (link.peer() != directory_.plan().self) {
      TACTUS_TRY_ASSIGN(other, read_remote_worker(directory_, link.peer(), worker_));
    }
    link.set_peer(other.route, other.pair);
    pending_links_.push_back({link.peer(), other.handshake_pair, path});
    TACTUS_TRY(poller_.watch(path->fd(), EPOLLIN, 0));
    return handshake_timer_ ? Result<void>() : start_handshake_timer();
  }

  bool connect_links() {
    return 0 != std::erase_if(pending_links_, [this](const PendingLink& pending) {
             if (!pending.path->finished()) return false;
             poller_.forget(pending.path->fd());
             if (VerbsLink* link = live_link(pending.peer))
               link->fail_unless(connect(*link, pending));
             return true;
           });
  }

  Result<void> connect(VerbsLink& link, const PendingLink& pending) {
    if (pending.path->address() == nullptr) {
      Error error = device_.failure("find a path to the peer", pending.path->error());
      error.message += "; check that rdma_gid has a route to it";
      return error;
    }
    TACTUS_TRY(link.connect());
    if (link.peer() != directory_.plan().self) {
      return handshake_->add_peer(link.peer(), pending.path, pending.handshake_pair);
    }
    link.note_peer_ready();
    return {};
  }

  void fail_links(std::string_view cause) {
    for (const auto& link : links()) link->fail(cause);
  }

  // With no link left, nothing must keep the worker awake: not even their flushed requests.
  void stop_watching() {
    for (const PendingLink& pending : pending_links_) poller_.forget(pending.path->fd());
    poller_.forget(completions_.fd());
    poller_.forget(device_.events().alarm_fd());
    poller_.forget(handshake_timer_.get());
  }

  // Sizes the send queues so that the completion queue cannot overrun even if every request
  // completes at once, as all do after an error.
  Result<uint32_t> send_queue_depth(size_t links, uint32_t handshake_entries) const {
    const ibv_device_attr& limits = device_.limits();
    const int64_t share =
        (limits.max_cqe - int64_t{handshake_entries}) / static_cast<int64_t>(links);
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
    const Result<std::optional<NodeId>> ready = handshake_->complete(completion);
    for (const auto& link : links()) {
      if (ready.ok() && *ready == link->peer()) link->note_peer_ready();
      if (!ready.ok() && !link->started()) link->fail(ready.error().message);
    }
  }

  Result<void> start_handshake_timer() {
    TACTUS_TRY_ASSIGN(handshake_timer_,
                      own_descriptor(timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC | TFD_NONBLOCK),
                                     "create a timer"));
    const timespec interval{0, kHandshakeInterval.count()};
    const itimerspec schedule{interval, interval};
    timerfd_settime(handshake_timer_.get(), 0, &schedule, nullptr);
    return poller_.watch(handshake_timer_.get(), EPOLLIN, 0);
  }

  // Repeats the handshake on links that have not started, and fails them after link_timeout(). It
  // counts the timer ticks that it sees, not time, so that a pause of this worker fails no peer.
  void repeat_handshakes() {
    if (std::ranges::all_of(links(), [](const auto& link) { return link->started(); })) {
      poller_.forget(handshake_timer_.get());
      handshake_timer_ = {};
      return;
    }
    uint64_t ticks = 0;
    if (read(handshake_timer_.get(), &ticks, sizeof ticks) <= 0) return;
    waited_ += kHandshakeInterval;
    for (const auto& link : links()) {
      if (link->started()) continue;
      link->fail_unless(handshake_->send_ready(link->peer(), true));
      if (waited_ <= link_timeout(device_.cluster())) continue;
      link->fail(
          fmt::format("no answer on {} within {} ms; check with ibv_rc_pingpong that the "
                      "hosts reach each other on the port and GID in their logs",
                      device_.name(), waited_ / std::chrono::milliseconds(1)));
    }
  }

  const Device& device_;
  const PeerDirectory& directory_;
  const unsigned worker_;
  Poller poller_;
  CompletionQueue completions_;
  std::unique_ptr<QueuePairHandshake> handshake_;
  std::vector<PendingLink> pending_links_;
  FileDescriptor handshake_timer_;  // Until every link has started.
  Duration waited_{};
  VerbCounts counts_;
};

class VerbsMesh final : public Mesh {
 public:
  VerbsMesh(const MeshPlan& plan, const Device& device, PathResolver& paths)
      : directory_(FabricKind::kRdma, plan), device_(device), paths_(paths) {}

  // The members that each worker has a link to.
  const std::vector<NodeId>& targets() const {
    return device_.route().atomics == AtomicsMode::kNic ? directory_.plan().members
                                                        : directory_.peers();
  }

  Result<void> open() {
    transport_address_.put_fixed(device_.route());
    for (unsigned worker = 0; worker < directory_.plan().workers; ++worker) {
      TACTUS_TRY_ASSIGN(Poller poller, Poller::create());
      endpoints_.push_back(
          std::make_unique<VerbsEndpoint>(device_, directory_, worker, std::move(poller)));
      TACTUS_TRY(endpoints_.back()->open(targets()));
      endpoints_.back()->write_addresses(transport_address_);
    }
    return {};
  }

  std::string connection_info() const override {
    return directory_.connection_info(transport_address_.view());
  }

  Result<void> connect(const std::map<NodeId, std::string>& infos) override {
    TACTUS_TRY(directory_.add_peers(infos));
    for (const NodeId peer : targets()) {
      const Result<std::shared_ptr<const Path>> path = resolve_path(peer);
      for (const auto& endpoint : endpoints_) endpoint->begin_connecting(peer, path);
    }
    return {};
  }

  Endpoint& endpoint(unsigned worker) override { return *endpoints_.at(worker); }

 private:
  Result<std::shared_ptr<const Path>> resolve_path(NodeId peer) {
    NodeRoute route = device_.route();
    if (peer != directory_.plan().self) {
      TACTUS_TRY_ASSIGN(const RemoteWorker other, read_remote_worker(directory_, peer, 0));
      TACTUS_TRY(check_match(directory_, peer, route, other.route));
      route = other.route;
    }
    return paths_.resolve(device_.domain(), device_.path_to(route));
  }

  PeerDirectory directory_;
  const Device& device_;
  PathResolver& paths_;
  Buffer transport_address_;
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
  PathResolver paths_;
  FabricTraits traits_;
};

}  // namespace

Result<std::unique_ptr<Fabric>> make_verbs_fabric(const ClusterSettings& cluster,
                                                  const NodeSettings& node, ExposedMemory memory) {
  TACTUS_TRY_ASSIGN(std::unique_ptr<Device> device, Device::open(cluster, node, memory));
  return std::make_unique<VerbsFabric>(std::move(device));
}

}  // namespace tactus
