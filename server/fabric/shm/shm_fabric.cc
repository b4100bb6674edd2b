#include "server/fabric/shm/shm_fabric.h"

#include <algorithm>
#include <vector>

#include "common/clock.h"
#include "server/fabric/linked_endpoint.h"
#include "server/fabric/roster.h"
#include "server/fabric/shm/sharing.h"
#include "server/fabric/shm/shm_link.h"

namespace tactus {
namespace {

constexpr uint32_t kCallerTag = ShmLink::kBellTag + 1;
constexpr size_t kMaxCallers = size_t{2} * kMaxNodeId;

// A worker that never sleeps asks the kernel about its peers this often.
constexpr Duration kLookInterval = std::chrono::milliseconds(10);
constexpr unsigned kPollsPerClockReading = 32;

std::string socket_name(std::string_view mesh_name, unsigned worker) {
  return fmt::format("{}-{}", mesh_name, worker);
}

class ShmEndpoint final : public LinkedEndpoint<ShmLink> {
 public:
  ShmEndpoint(const Roster& roster, unsigned worker, PeerArenas& arenas, Poller poller)
      : roster_(roster), worker_(worker), arenas_(arenas), poller_(std::move(poller)) {}
  ~ShmEndpoint() override { destroy_links(); }

  Result<void> open(std::string_view mesh_name) {
    if (roster_.peers().empty()) return {};
    for (const NodeId peer : roster_.peers()) {
      TACTUS_TRY_ASSIGN(std::unique_ptr<ShmLink> link, ShmLink::create(peer, poller_));
      add_link(std::move(link));
    }
    TACTUS_TRY_ASSIGN(listener_, listen_locally(socket_name(mesh_name, worker_)));
    return poller_.watch(listener_.get(), EPOLLIN, kCallerTag);
  }

  void connect(int arena_fd) {
    for (const auto& link : links()) {
      link->fail_unless(link->offer(socket_name(roster_.detail_of(link->peer()), worker_),
                                    roster_.hello_to(link->peer(), worker_), arena_fd));
    }
  }

  bool poll(FabricEvents& events) override {
    if (links().empty()) return false;
    const bool slept = std::exchange(armed_, false);
    if (slept) disarm();
    bool worked = (listener_ || is_time_to_look()) && look();
    for (const auto& link : links()) worked |= link->receive(events);
    // After a bell the messages come first, and the system call waits for the next arm().
    if (slept && !worked) worked = look();
    worked |= flush_links();
    return report_failures(events) || worked;
  }

  bool arm() override {
    if (links().empty()) return true;
    if (look_owed_ && look()) return false;
    if (has_failure()) return false;
    armed_ = look_owed_ = std::ranges::all_of(links(), [](auto& link) { return link->arm(); });
    if (!armed_) disarm();
    return armed_;
  }

  int wait_fd() const override { return poller_.fd(); }

 private:
  void disarm() {
    for (const auto& link : links()) link->disarm();
  }

  bool is_time_to_look() {
    if (++polls_ % kPollsPerClockReading != 0) return false;
    const Instant now = host_clock().now();
    if (now < next_look_) return false;
    next_look_ = now + kLookInterval;
    return true;
  }

  // Asks the kernel who has called or hung up, and clears the bells.
  bool look() {
    look_owed_ = false;
    bool news = false;
    for (const epoll_event& event : poller_.ready()) {
      const uint32_t tag = event.data.u32;
      if (tag == ShmLink::kBellTag) continue;
      news = true;
      if (tag == kCallerTag) continue;
      if (ShmLink* link = live_link(static_cast<NodeId>(tag))) link->hang_up();
    }
    if (news && listener_) answer_callers();
    if (listener_) stop_listening_if_all_have_called();
    return news;
  }

  void answer_callers() {
    if (const Result<void> accepted = accept_callers(); !accepted.ok()) {
      for (const auto& link : links()) {
        if (!link->is_up()) link->fail_unless(accepted);
      }
    }
    std::erase_if(callers_, [this](Descriptor& caller) { return hear(caller); });
  }

  void stop_listening_if_all_have_called() {
    if (std::ranges::all_of(links(), [](auto& link) { return link->is_up() || link->failed(); })) {
      poller_.forget(listener_.get());
      listener_ = {};
      callers_.clear();
    }
  }

  Result<void> accept_callers() {
    for (size_t count = 0; count < kMaxNodeId; ++count) {
      TACTUS_TRY_ASSIGN(Descriptor caller, accept_locally(listener_.get()));
      if (!caller) break;
      TACTUS_TRY(poller_.watch(caller.get(), EPOLLIN, kCallerTag));
      if (callers_.size() == kMaxCallers) callers_.erase(callers_.begin());
      callers_.push_back(std::move(caller));
    }
    return {};
  }

  // Says whether it has finished with the caller.
  bool hear(Descriptor& caller) {
    Result<std::optional<Offer>> offer = take_offer(caller.get());
    if (offer.ok() && !offer->has_value()) return false;
    poller_.forget(caller.get());
    if (!offer.ok()) {
      log_warning("dropped a connection to the shm fabric: {}", offer.error().message);
      return true;
    }
    const Hello hello = (*offer)->hello;
    ShmLink* link =
        roster_.admits(hello) && hello.worker == worker_ ? live_link(hello.from) : nullptr;
    if (link != nullptr && !link->is_up()) {
      link->fail_unless(link->accept(std::move(caller), std::move(**offer), arenas_));
    }
    return true;
  }

  const Roster& roster_;
  const unsigned worker_;
  PeerArenas& arenas_;
  Poller poller_;
  Descriptor listener_;  // Until every peer has called.
  std::vector<Descriptor> callers_;
  bool armed_ = false;
  bool look_owed_ = false;  // A bell may have left wait_fd() readable.
  unsigned polls_ = 0;
  Instant next_look_{};
};

class ShmMesh final : public Mesh {
 public:
  ShmMesh(const MeshPlan& plan, int arena_fd)
      : roster_(FabricKind::kShm, plan),
        name_(fmt::format("tactus-{:016x}", unguessable_number())),
        arena_fd_(arena_fd) {}

  Result<void> open(PeerArenas& arenas) {
    for (unsigned worker = 0; worker < roster_.plan().workers; ++worker) {
      TACTUS_TRY_ASSIGN(Poller poller, Poller::create());
      endpoints_.push_back(
          std::make_unique<ShmEndpoint>(roster_, worker, arenas, std::move(poller)));
      TACTUS_TRY(endpoints_.back()->open(name_));
    }
    return {};
  }

  std::string card() const override { return roster_.card(name_); }

  Result<void> connect(const std::map<NodeId, std::string>& cards) override {
    TACTUS_TRY(roster_.learn(cards));
    for (const auto& endpoint : endpoints_) endpoint->connect(arena_fd_);
    return {};
  }

  Endpoint& endpoint(unsigned worker) override { return *endpoints_.at(worker); }

 private:
  Roster roster_;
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
