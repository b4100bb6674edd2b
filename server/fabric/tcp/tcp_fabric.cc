#include "server/fabric/tcp/tcp_fabric.h"

#include <sys/eventfd.h>
#include <sys/socket.h>

#include <algorithm>
#include <mutex>
#include <vector>

#include "server/fabric/framed_stream.h"
#include "server/fabric/linked_endpoint.h"
#include "server/fabric/peer_directory.h"
#include "server/fabric/poller.h"
#include "server/fabric/tcp/tcp_connector.h"

namespace tactus {
namespace {

constexpr size_t kReceiveBytes = size_t{256} << 10;
constexpr uint32_t kMailboxTag = 0;  // A socket's tag is its peer's id.

class TcpLink : public LinkBase {
 public:
  TcpLink(NodeId peer, ExposedMemory memory, Poller& poller)
      : LinkBase(peer), stream_(peer, memory), poller_(poller) {}
  ~TcpLink() { poller_.forget(socket_.get()); }

  void adopt(FileDescriptor socket) {
    socket_ = std::move(socket);
    set_writable(true);
  }

  bool post(std::span<const RemoteOp> ops, uint64_t ticket) {
    stream_.request(ops, ticket);
    return false;
  }

  void send(std::string_view head, std::string_view body) { stream_.send(head, body); }
  size_t backlog_bytes() const { return stream_.outgoing().size(); }
  bool can_flush() const { return writable_ && !stream_.outgoing().empty(); }

  bool flush() {
    if (!can_flush()) return false;
    const std::string_view bytes = stream_.outgoing().front();
    const ssize_t sent = ::send(socket_.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN) fail_unless(system_failure("send to the peer"));
    if (sent > 0) stream_.outgoing().pop(static_cast<size_t>(sent));
    if (!stream_.outgoing().empty()) set_writable(false);
    return true;
  }

  void handle(uint32_t ready, std::span<char> buffer, FabricEvents& events) {
    if ((ready & EPOLLOUT) != 0) set_writable(true);
    if (ready == EPOLLOUT) return;
    const ssize_t size = recv(socket_.get(), buffer.data(), buffer.size(), 0);
    if (size > 0) {
      fail_unless(stream_.receive({buffer.data(), static_cast<size_t>(size)}, events));
    } else if (size == 0) {
      fail("the peer has stopped or left the view");
    } else if (errno != EAGAIN) {
      fail_unless(system_failure("receive from the peer"));
    }
  }

 private:
  void set_writable(bool writable) {
    writable_ = writable;
    fail_unless(poller_.watch(socket_.get(), writable ? EPOLLIN : EPOLLIN | EPOLLOUT, raw(peer())));
  }

  FramedStream stream_;
  Poller& poller_;
  FileDescriptor socket_;
  bool writable_ = false;
};

class TcpEndpoint final : public LinkedEndpoint<TcpLink> {
 public:
  explicit TcpEndpoint(Poller poller) : poller_(std::move(poller)) {}
  ~TcpEndpoint() override { destroy_links(); }

  Result<void> open(const PeerDirectory& directory, ExposedMemory memory) {
    for (const NodeId peer : directory.peers()) {
      add_link(std::make_unique<TcpLink>(peer, memory, poller_));
    }
    TACTUS_TRY_ASSIGN(mailbox_bell_, make_eventfd());
    return poller_.watch(mailbox_bell_.get(), EPOLLIN | EPOLLET, kMailboxTag);
  }

  // Hands the worker a connection that the connector has made or given up on. Any thread.
  void deliver(NodeId peer, Result<FileDescriptor> socket) {
    const std::lock_guard lock(mailbox_mutex_);
    mailbox_.emplace_back(peer, std::move(socket));
    eventfd_write(mailbox_bell_.get(), 1);
  }

  bool poll(FabricEvents& events) override {
    if (links().empty()) return false;
    const std::span<const epoll_event> ready = poller_.ready();
    for (const epoll_event& event : ready) {
      if (event.data.u32 == kMailboxTag) {
        empty_mailbox();
      } else if (TcpLink* link = live_link(static_cast<NodeId>(event.data.u32))) {
        link->handle(event.events, {buffer_.get(), kReceiveBytes}, events);
      }
    }
    const bool flushed = flush_links();
    return report_failures(events) || flushed || !ready.empty();
  }

  // Unread input keeps wait_fd() readable, so arm() need not look for it.
  bool arm() override {
    return !has_failure() &&
           std::ranges::none_of(links(), [](const auto& link) { return link->can_flush(); });
  }

  int wait_fd() const override { return poller_.fd(); }

 private:
  void empty_mailbox() {
    const std::lock_guard lock(mailbox_mutex_);
    for (auto& [peer, socket] : mailbox_) {
      TcpLink* link = live_link(peer);
      if (link == nullptr) continue;
      if (socket.ok()) {
        link->adopt(std::move(*socket));
      } else {
        link->fail(socket.error().message);
      }
    }
    mailbox_.clear();
  }

  Poller poller_;
  std::unique_ptr<char[]> buffer_ = std::make_unique_for_overwrite<char[]>(kReceiveBytes);
  std::mutex mailbox_mutex_;
  std::vector<std::pair<NodeId, Result<FileDescriptor>>> mailbox_;
  FileDescriptor mailbox_bell_;
};

class TcpMesh final : public Mesh {
 public:
  TcpMesh(const MeshPlan& plan, TcpConnector& connector)
      : directory_(FabricKind::kTcp, plan), connector_(connector) {}
  ~TcpMesh() override { connector_.close(); }

  Result<void> open(ExposedMemory memory) {
    for (unsigned worker = 0; worker < directory_.plan().workers; ++worker) {
      TACTUS_TRY_ASSIGN(Poller poller, Poller::create());
      endpoints_.push_back(std::make_unique<TcpEndpoint>(std::move(poller)));
      TACTUS_TRY(endpoints_.back()->open(directory_, memory));
    }
    connector_.open(directory_,
                    [this](NodeId peer, unsigned worker, Result<FileDescriptor> socket) {
                      endpoints_[worker]->deliver(peer, std::move(socket));
                    });
    return {};
  }

  std::string connection_info() const override {
    return directory_.connection_info(connector_.address());
  }

  Result<void> connect(const std::map<NodeId, std::string>& infos) override {
    TACTUS_TRY(directory_.add_peers(infos));
    connector_.connect();
    return {};
  }

  Endpoint& endpoint(unsigned worker) override { return *endpoints_.at(worker); }

 private:
  PeerDirectory directory_;
  TcpConnector& connector_;
  std::vector<std::unique_ptr<TcpEndpoint>> endpoints_;
};

class TcpFabric final : public Fabric {
 public:
  TcpFabric(ExposedMemory memory, std::unique_ptr<TcpConnector> connector)
      : memory_(memory), connector_(std::move(connector)) {}

  FabricTraits traits() const override { return {.one_sided = false, .cpu_atomics = true}; }

  Result<std::unique_ptr<Mesh>> open(const MeshPlan& plan) override {
    auto mesh = std::make_unique<TcpMesh>(plan, *connector_);
    TACTUS_TRY(mesh->open(memory_));
    return mesh;
  }

 private:
  ExposedMemory memory_;
  std::unique_ptr<TcpConnector> connector_;
};

}  // namespace

Result<std::unique_ptr<Fabric>> make_tcp_fabric(const ClusterSettings& cluster,
                                                const NodeSettings& node, ExposedMemory memory) {
  TACTUS_TRY_ASSIGN(std::unique_ptr<TcpConnector> connector,
                    TcpConnector::listen(node.fabric_address, link_timeout(cluster)));
  return std::make_unique<TcpFabric>(memory, std::move(connector));
}

}  // namespace tactus
