#include "server/fabric/tcp/tcp_connector.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>

#include <algorithm>
#include <array>
#include <charconv>
#include <climits>
#include <vector>

#include "common/log.h"
#include "common/open_files.h"

namespace tactus {
namespace {

using std::chrono::milliseconds;

constexpr Duration kAcceptPause = milliseconds(100);  // When descriptors have run out.

struct SocketAddress {
  SocketAddress() = default;
  explicit SocketAddress(std::string_view bytes)
      : length(bytes.copy(reinterpret_cast<char*>(&storage), sizeof storage)) {}

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }
  std::string bytes() const { return {reinterpret_cast<const char*>(&storage), length}; }

  std::pair<std::string, std::string> host_and_port() {
    std::array<char, NI_MAXHOST> host{};
    std::array<char, NI_MAXSERV> port{};
    getnameinfo(get(), length, host.data(), host.size(), port.data(), port.size(),
                NI_NUMERICHOST | NI_NUMERICSERV);
    return {host.data(), port.data()};
  }

  sockaddr_storage storage{};
  socklen_t length = sizeof storage;
};

Result<SocketAddress> resolve(const std::string& address) {
  const auto refuse = [&](std::string_view fault) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot listen on fabric_address {}: {}", quote(address), fault)};
  };
  const size_t colon = address.rfind(':');
  const char* end = address.data() + address.size();
  uint16_t port = 0;
  const auto parsed = std::from_chars(address.data() + (colon + 1), end, port);
  if (colon == std::string::npos || colon == 0 || parsed.ec != std::errc() || parsed.ptr != end) {
    return refuse("write it as HOST:PORT, with a port up to 65535");
  }
  std::string host = address.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);

  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int error = getaddrinfo(host.c_str(), std::to_string(port).c_str(), &hints, &found)) {
    return refuse(gai_strerror(error));
  }
  SocketAddress resolved({reinterpret_cast<const char*>(found->ai_addr), found->ai_addrlen});
  freeaddrinfo(found);
  if (const std::string ip = resolved.host_and_port().first; ip == "0.0.0.0" || ip == "::") {
    return refuse("peers cannot dial a wildcard; give the address by which they reach this host");
  }
  return resolved;
}

Result<FileDescriptor> stream_socket(const SocketAddress& address) {
  return own_descriptor(
      socket(address.storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
      "create a TCP socket");
}

void set_option(int socket, int level, int option, int64_t value) {
  const int clamped = static_cast<int>(std::min<int64_t>(value, INT_MAX));
  setsockopt(socket, level, option, &clamped, sizeof clamped);
}

// Makes a connection that has gone silent fail after `timeout`, even if nothing is being sent.
void tune(int socket, Duration timeout) {
  const int64_t probe_seconds = std::clamp<int64_t>(timeout / std::chrono::seconds(3), 1, 3600);
  set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
  set_option(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, timeout / milliseconds(1));
  set_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, probe_seconds);
  set_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, probe_seconds);
}

}  // namespace

Result<std::unique_ptr<TcpConnector>> TcpConnector::listen(const std::string& address,
                                                           Duration timeout) {
  TACTUS_TRY_ASSIGN(SocketAddress resolved, resolve(address));
  TACTUS_TRY_ASSIGN(FileDescriptor listener, stream_socket(resolved));
  set_option(listener.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  if (bind(listener.get(), resolved.get(), resolved.length) != 0 ||
      ::listen(listener.get(), SOMAXCONN) != 0) {
    const int cause = errno;
    Error error = system_failure("listen on fabric_address " + quote(address), cause);
    if (cause == EADDRINUSE) error.message += "; stop what uses the port, or choose another";
    if (cause == EADDRNOTAVAIL) error.message += "; give an address of this host";
    return error;
  }
  TACTUS_TRY_ASSIGN(FileDescriptor wakeup, make_eventfd());
  return std::make_unique<TcpConnector>(std::move(listener), std::move(wakeup), timeout);
}

TcpConnector::TcpConnector(FileDescriptor listener, FileDescriptor wakeup, Duration timeout)
    : listener_(std::move(listener)), wakeup_(std::move(wakeup)), timeout_(timeout) {
  SocketAddress bound;
  TACTUS_CHECK(getsockname(listener_.get(), bound.get(), &bound.length) == 0);
  address_ = bound.bytes();
  thread_ = std::thread([this] { run(); });
}

TcpConnector::~TcpConnector() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  eventfd_write(wakeup_.get(), 1);
  thread_.join();
}

void TcpConnector::open(const PeerDirectory& directory, Receiver receiver) {
  const std::lock_guard lock(mutex_);
  TACTUS_CHECK(directory_ == nullptr);
  directory_ = &directory;
  receiver_ = std::move(receiver);
  for (const NodeId peer : directory.peers()) {
    for (unsigned worker = 0; worker < directory.plan().workers; ++worker) {
      pending_.emplace(peer, worker);
    }
  }
}

void TcpConnector::connect() {
  const std::lock_guard lock(mutex_);
  deadline_ = host_clock().now() + timeout_;
  for (const LinkId& link : std::set(pending_)) {
    if (link.first < directory_->plan().self) continue;
    if (Result<FileDescriptor> socket = dial(link.first); socket.ok()) {
      handshakes_.push_back({std::move(*socket), deadline_, true, link});
    } else {
      finish(link, socket.error());
    }
  }
  eventfd_write(wakeup_.get(), 1);
}

void TcpConnector::close() {
  const std::lock_guard lock(mutex_);
  directory_ = nullptr;
  receiver_ = nullptr;
  pending_.clear();
  deadline_ = kNever;
  handshakes_.clear();
  eventfd_write(wakeup_.get(), 1);
}

void TcpConnector::run() {
  pthread_setname_np(pthread_self(), "tcp-connector");
  for (std::unique_lock lock(mutex_); !stopping_; wait(lock)) {
    accept_connections();
    handshakes_.remove_if([this](Handshake& handshake) { return advance(handshake); });
    while (!pending_.empty() && host_clock().now() >= deadline_) {
      finish(*pending_.begin(),
             Error{ErrorCode::kUnavailable,
                   fmt::format("no connection within {} ms; check that the nodes can reach each "
                               "other's fabric_address",
                               timeout_ / milliseconds(1))});
    }
  }
}

void TcpConnector::wait(std::unique_lock<std::mutex>& lock) {
  const Instant now = host_clock().now();
  Instant until = pending_.empty() ? kNever : deadline_;
  std::vector<pollfd> watched{{wakeup_.get(), POLLIN, 0}};
  if (now >= accept_after_) {
    watched.push_back({listener_.get(), POLLIN, 0});
  } else {
    until = std::min(until, accept_after_);
  }
  for (const Handshake& handshake : handshakes_) {
    if (handshake.has_received()) continue;  // It waits for connect().
    const bool dialling = handshake.dialled && !handshake.sent;
    watched.push_back({handshake.socket.get(), static_cast<short>(dialling ? POLLOUT : POLLIN), 0});
    until = std::min(until, handshake.deadline);
  }
  const int64_t timeout_ms = std::clamp<int64_t>((until - now) / milliseconds(1) + 1, 0, INT_MAX);
  lock.unlock();
  ::poll(watched.data(), watched.size(), static_cast<int>(timeout_ms));
  eventfd_t wakeups = 0;
  eventfd_read(wakeup_.get(), &wakeups);
  lock.lock();
}

void TcpConnector::accept_connections() {
  const auto is_unidentified = [](const Handshake& each) {
    return !each.dialled && !each.has_received();
  };
  // So many may be waiting to send their hello, and one more drops the oldest. Only a few are
  // accepted at a time, so that each is read before it can be the oldest.
  const size_t most = FileBudget::current().strangers + pending_.size();
  for (size_t count = 0; count < most / 4; ++count) {
    FileDescriptor socket(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket) {
      if (errno == EAGAIN || errno == ECONNABORTED) return;
      log_warning("{}", system_failure("accept a peer's connection").message);
      accept_after_ = host_clock().now() + kAcceptPause;
      return;
    }
    while (static_cast<size_t>(std::ranges::count_if(handshakes_, is_unidentified)) >= most) {
      handshakes_.erase(std::ranges::find_if(handshakes_, is_unidentified));
    }
    handshakes_.push_back({std::move(socket), host_clock().now() + timeout_});
  }
}

Result<FileDescriptor> TcpConnector::dial(NodeId peer) const {
  SocketAddress address(directory_->transport_address_of(peer));
  TACTUS_TRY_ASSIGN(FileDescriptor socket, stream_socket(address));
  // The ephemeral port of this socket must not keep a restarting daemon from listening on it.
  set_option(socket.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  if (::connect(socket.get(), address.get(), address.length) != 0 && errno != EINPROGRESS) {
    return system_failure("connect");
  }
  return socket;
}

// Says whether the handshake is over.
bool TcpConnector::advance(Handshake& handshake) {
  if (const Result<void> exchanged = exchange_hellos(handshake); !exchanged.ok()) {
    if (handshake.dialled) finish(handshake.link, exchanged.error());
    return true;
  }
  if (!handshake.has_received()) return host_clock().now() >= handshake.deadline;
  if (!handshake.sent) return false;
  tune(handshake.socket.get(), timeout_);
  finish(handshake.link, std::move(handshake.socket));
  return true;
}

Result<void> TcpConnector::exchange_hellos(Handshake& handshake) {
  const int socket = handshake.socket.get();
  if (!handshake.has_received()) {
    const ssize_t size =
        recv(socket, reinterpret_cast<char*>(&handshake.received) + handshake.received_bytes,
             sizeof(PeerHello) - handshake.received_bytes, 0);
    if (size == 0) return Error{ErrorCode::kUnavailable, "the peer is not in this view"};
    if (size < 0 && errno != EAGAIN) return system_failure("connect");
    if (size > 0) handshake.received_bytes += static_cast<size_t>(size);
  }
  if (handshake.has_received()) {
    const LinkId link{handshake.received.from, handshake.received.worker};
    if (directory_ == nullptr || !directory_->admits(handshake.received) ||
        !pending_.contains(link) || (handshake.dialled && link != handshake.link)) {
      return Error{ErrorCode::kPermissionDenied, "the peer did not show this view's secret"};
    }
    handshake.link = link;
  }
  const bool may_send = handshake.dialled || (handshake.has_received() && deadline_ != kNever);
  if (handshake.sent || !may_send) return {};
  // A hello is never sent in part: a new socket has room for it, or is still connecting.
  const PeerHello hello = directory_->hello_to(handshake.link.first, handshake.link.second);
  handshake.sent = send(socket, &hello, sizeof hello, MSG_NOSIGNAL) == sizeof hello;
  if (!handshake.sent && errno != EAGAIN) return system_failure("connect");
  return {};
}

void TcpConnector::finish(LinkId link, Result<FileDescriptor> socket) {
  if (pending_.erase(link) == 0) return;
  if (!socket.ok()) {
    const auto [host, port] =
        SocketAddress(directory_->transport_address_of(link.first)).host_and_port();
    socket = Error{socket.error().code,
                   fmt::format("{} port {}: {}", host, port, socket.error().message)};
  }
  receiver_(link.first, link.second, std::move(socket));
}

}  // namespace tactus
