#include "server/fabric/shm/shm_fabric.h"

#include <algorithm>
#include <vector>

#include "common/clock.h"
#include "server/fabric/linked_endpoint.h"
#include "server/fabric/peer_directory.h"
#include "server/fabric/shm/sharing.h"
#include "server/fabric/shm/shm_link.h"

namespace tactus {
namespace {

constexpr uint32_t kIncomingTag = ShmLink::kWakeupTag + 1;
constexpr size_t kMaxIncoming = size_t{2} * kMaxNodeId;

// How often a worker that never sleeps checks its sockets for peers that have hung up.
constexpr Duration kSocketCheckInterval = std::chrono::milliseconds(10);
constexpr unsigned kPollsPerClockReading = 32;

std::string socket_name(std::string_view mesh_name, unsigned worker) {
  return fmt::format("{}-{}", mesh_name, worker);
}

class ShmEndpoint final : public LinkedEndpoint<ShmLink> {
 public:
  ShmEndpoint(const PeerDirectory& directory, unsigned worker, PeerArenas& arenas, Poller poller)
      : directory_(directory), worker_(worker), arenas_(arenas), poller_(std::move(poller)) {}
  ~ShmEndpoint() override { destroy_links(); }

  Result<void> open(std::string_view mesh_name) {
    if (directory_.peers().empty()) return {};
    for (const NodeId peer : directory_.peers()) {
      TACTUS_TRY_ASSIGN(std::unique_ptr<ShmLink> link, ShmLink::create(peer, poller_));
      add_link(std::move(link));
    }
    TACTUS_TRY_ASSIGN(listener_, listen_locally(socket_name(mesh_name, worker_)));
    return poller_.watch(listener_.get(), EPOLLIN, kIncomingTag);
  }

  void connect(int arena_fd) {
    for (const auto& link : links()) {
      link->fail_unless(
          link->offer(socket_name(directory_.transport_address_of(link->peer()), worker_),
                      directory_.hello_to(link->peer(), worker_), arena_fd));
    }
  }

  bool poll(FabricEvents& events) override {
    if (links().empty()) return false;
    const bool slept = std::exchange(armed_, false);
    if (slept) disarm();
    bool worked = (listener_ || is_socket_check_due()) && check_sockets();
    for (const auto& link : links()) worked |= link->receive(events);
    // After a wake-up with messages, the system call is put off until the next arm().
    if (slept && !worked) worked = check_sockets();
    worked |= flush_links();
    return report_failures(events) || worked;
  }

  bool arm() override {
    if (links().empty()) return true;
    if (socket_check_owed_ && check_sockets()) return false;
    if (has_failure()) return false;
    armed_ = socket_check_owed_ =
        std::ranges::all_of(links(), [](auto& link) { return link->arm(); });
    if (!armed_) disarm();
    return armed_;
  }

  int wait_fd() const override { return poller_.fd(); }

 private:
  void disarm() {
    for (const auto& link : links()) link->disarm();
  }

  bool is_socket_check_due() {
    if (++polls_ % kPollsPerClockReading != 0) return false;
    const Instant now = host_clock().now();
    if (now < next_socket_check_) return false;
    next_socket_check_ = now + kSocketCheckInterval;
    return true;
  }

  // Handles new connections and hang-ups, and consumes the wake-up events. Returns whether there
  // was a connection or a hang-up.
  bool check_sockets() {
    socket_check_owed_ = false;
    bool changed = false;
    for (const epoll_event& event : poller_.ready()) {
      const uint32_t tag = event.data.u32;
      if (tag == ShmLink::kWakeupTag) continue;
      changed = true;
      if (tag == kIncomingTag) continue;
      if (ShmLink* link = live_link(static_cast<NodeId>(tag))) link->hang_up();
    }
    if (changed && listener_) handle_incoming();
    if (listener_) stop_listening_if_all_connected();
    return changed;
  }

  void handle_incoming() {
    if (const Result<void> accepted = accept_incoming(); !accepted.ok()) {
      for (const auto& link : links()) {
        if (!link->is_up()) link->fail_unless(accepted);
      }
    }
    std::erase_if(incoming_,
                  [this](FileDescriptor& connection) { return receive_offer(connection); });
  }

  void stop_listening_if_all_connected() {
    if (std::ranges::all_of(links(), [](auto& link) { return link->is_up() || link->failed(); })) {
      poller_.forget(listener_.get());
      listener_ = {};
      incoming_.clear();
    }
  }

  Result<void> accept_incoming() {
    for (size_t count = 0; count < kMaxNodeId; ++count) {
      TACTUS_TRY_ASSIGN(FileDescriptor connection, accept_locally(listener_.get()));
      if (!connection) break;
      TACTUS_TRY(poller_.watch(connection.get(), EPOLLIN, kIncomingTag));
      if (incoming_.size() == kMaxIncoming) incoming_.erase(incoming_.begin());
      incoming_.push_back(std::move(connection));
    }
    return {};
  }

  // Returns false if the offer has not arrived yet, and otherwise accepts or drops the connection.
  bool receive_offer(FileDescriptor& connection) {
    Result<std::optional<Offer>> offer = take_offer(connection.get());
    if (offer.ok() && !offer->has_value()) return false;
    poller_.forget(connection.get());
    if (!offer.ok()) {
      log_warning("dropped a connection to the shm fabric: {}", offer.error().message);
      return true;
    }
    const PeerHello hello = (*offer)->hello;
    ShmLink* link =
        directory_.admits(hello) && hello.worker == worker_ ? live_link(hello.from) : nullptr;
    if (link != nullptr && !link->is_up()) {
      link->fail_unless(link->accept(std::move(connection), std::move(**offer), arenas_));
    }
    return true;
  }

  const PeerDirectory& directory_;
  const unsigned worker_;
  PeerArenas& arenas_;
  Poller poller_;
  FileDescriptor listener_;  // Closed once every peer has connected.
  std::vector<FileDescriptor> incoming_;
  bool armed_ = false;
  bool socket_check_owed_ = false;  // A wake-up may have left wait_fd() readable.
  unsigned polls_ = 0;
  Instant next_socket_check_{};
};

class ShmMesh final : public Mesh {
 public:
  ShmMesh(const MeshPlan& plan, int arena_fd)
      : directory_(FabricKind::kShm, plan),
        name_(fmt::format("tactus-{:016x}", unguessable_number())),
        arena_fd_(arena_fd) {}

  Result<void> open(PeerArenas& arenas) {
    for (unsigned worker = 0; worker < directory_.plan().workers; ++worker) {
      TACTUS_TRY_ASSIGN(Poller poller, Poller::create());
      endpoints_.push_back(
          std::make_unique<ShmEndpoint>(directory_, worker, arenas, std::move(poller)));
      TACTUS_TRY(endpoints_.back()->open(name_));
    }
    return {};
  }

  std::string connection_info() const override { return directory_.connection_info(name_); }

  Result<void> connect(const std::map<NodeId, std::string>& infos) override {
    TACTUS_TRY(directory_.add_peers(infos));
    for (const auto& endpoint : endpoints_) endpoint->connect(arena_fd_);
    return {};
  }

  Endpoint& endpoint(unsigned worker) override { return *endpoints_.at(worker); }

 private:
  PeerDirectory directory_;
  std::string name_;
  int arena_fd_;
  std::vector<std::unique_ptr<ShmEndpoint>> endpoints_;
};

class ShmFabric final : public Fabric {
 public:
  explicit ShmFabric(ExposedMemory memory) : memory_(memory) {}

  FabricTraits traits() const override { return {.one_sided = true, .cpu_atomics = true}; }

  Result<std::unique_ptr<Mesh>> open(const MeshPlan& plan) override {
    if (plan.members.size() > 1 && memory_.fd < 0) {
      return Error{ErrorCode::kInvalidArgument,
                   "cannot share this node's arena, which is private memory; restart the node "
                   "with every node in its configuration"};
    }
    arenas_.keep_only(plan.members);
    auto mesh = std::make_unique<ShmMesh>(plan, memory_.fd);
    TACTUS_TRY(mesh->open(arenas_));
    return mesh;
  }

 private:
  ExposedMemory memory_;
  PeerArenas arenas_;
};

}  // namespace

std::unique_ptr<Fabric> make_shm_fabric(ExposedMemory memory) {
  return std::make_unique<ShmFabric>(memory);
}

}  // namespace tactus
