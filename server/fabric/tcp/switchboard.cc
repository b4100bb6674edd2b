#include "server/fabric/tcp/switchboard.h"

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

namespace tactus {
namespace {

using std::chrono::milliseconds;

// Callers that have not yet said who they are. One more drops the oldest.
constexpr size_t kMaxStrangers = 512;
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

Result<Descriptor> stream_socket(const SocketAddress& address) {
  return Descriptor::checked(
      socket(address.storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
      "create a TCP socket");
}

void set_option(int socket, int level, int option, int64_t value) {
  const int clamped = static_cast<int>(std::min<int64_t>(value, INT_MAX));
  setsockopt(socket, level, option, &clamped, sizeof clamped);
}

// A path that has gone silent fails after `patience`, whether or not anything is being sent.
void tune(int socket, Duration patience) {
  const int64_t probe_seconds = std::clamp<int64_t>(patience / std::chrono::seconds(3), 1, 3600);
  set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
  set_option(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, patience / milliseconds(1));
  set_option(socket, SOL_SOCKET, SO_KEEPALIVE, 1);
  set_option(socket, IPPROTO_TCP, TCP_KEEPIDLE, probe_seconds);
  set_option(socket, IPPROTO_TCP, TCP_KEEPINTVL, probe_seconds);
}

}  // namespace

Result<std::unique_ptr<Switchboard>> Switchboard::listen(const std::string& address,
                                                         Duration patience) {
  TACTUS_TRY_ASSIGN(SocketAddress resolved, resolve(address));
  TACTUS_TRY_ASSIGN(Descriptor listener, stream_socket(resolved));
  set_option(listener.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  if (bind(listener.get(), resolved.get(), resolved.length) != 0 ||
      ::listen(listener.get(), SOMAXCONN) != 0) {
    const int cause = errno;
    Error error = system_failure("listen on fabric_address " + quote(address), cause);
    if (cause == EADDRINUSE) error.message += "; stop what uses the port, or choose another";
    if (cause == EADDRNOTAVAIL) error.message += "; give an address of this host";
    return error;
  }
  TACTUS_TRY_ASSIGN(Descriptor bell, Descriptor::make_event());
  return std::make_unique<Switchboard>(std::move(listener), std::move(bell), patience);
}

Switchboard::Switchboard(Descriptor listener, Descriptor bell, Duration patience)
    : listener_(std::move(listener)), bell_(std::move(bell)), patience_(patience) {
  SocketAddress bound;
  TACTUS_CHECK(getsockname(listener_.get(), bound.get(), &bound.length) == 0);
  address_ = bound.bytes();
  thread_ = std::thread([this] { run(); });
}

Switchboard::~Switchboard() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  eventfd_write(bell_.get(), 1);
  thread_.join();
}

void Switchboard::open(const Roster& roster, Receiver receiver) {
  const std::lock_guard lock(mutex_);
  TACTUS_CHECK(roster_ == nullptr);
  roster_ = &roster;
  receiver_ = std::move(receiver);
  for (const NodeId peer : roster.peers()) {
    for (unsigned worker = 0; worker < roster.plan().workers; ++worker) {
      unsettled_.emplace(peer, worker);
    }
  }
}

void Switchboard::connect() {
  const std::lock_guard lock(mutex_);
  deadline_ = host_clock().now() + patience_;
  for (const Line& line : std::set(unsettled_)) {
    if (line.first < roster_->plan().self) continue;
    if (Result<Descriptor> socket = dial(line.first); socket.ok()) {
      handshakes_.push_back({std::move(*socket), deadline_, true, line});
    } else {
      settle(line, socket.error());
    }
  }
  eventfd_write(bell_.get(), 1);
}

void Switchboard::close() {
  const std::lock_guard lock(mutex_);
  roster_ = nullptr;
  receiver_ = nullptr;
  unsettled_.clear();
  deadline_ = kNever;
  handshakes_.clear();
  eventfd_write(bell_.get(), 1);
}

void Switchboard::run() {
  pthread_setname_np(pthread_self(), "switchboard");
  for (std::unique_lock lock(mutex_); !stopping_; wait(lock)) {
    accept_callers();
    handshakes_.remove_if([this](Handshake& handshake) { return advance(handshake); });
    while (!unsettled_.empty() && host_clock().now() >= deadline_) {
      settle(*unsettled_.begin(),
             Error{ErrorCode::kUnavailable,
                   fmt::format("no connection within {} ms; check that the nodes can reach each "
                               "other's fabric_address",
                               patience_ / milliseconds(1))});
    }
  }
}

void Switchboard::wait(std::unique_lock<std::mutex>& lock) {
  const Instant now = host_clock().now();
  Instant until = unsettled_.empty() ? kNever : deadline_;
  std::vector<pollfd> watched{{bell_.get(), POLLIN, 0}};
  if (now >= accept_after_) {
    watched.push_back({listener_.get(), POLLIN, 0});
  } else {
    until = std::min(until, accept_after_);
  }
  for (const Handshake& handshake : handshakes_) {
    if (handshake.has_heard()) continue;  // It waits for connect().
    const bool dialling = handshake.dialled && !handshake.greeted;
    watched.push_back({handshake.socket.get(), static_cast<short>(dialling ? POLLOUT : POLLIN), 0});
    until = std::min(until, handshake.deadline);
  }
  const int64_t timeout_ms = std::clamp<int64_t>((until - now) / milliseconds(1) + 1, 0, INT_MAX);
  lock.unlock();
  ::poll(watched.data(), watched.size(), static_cast<int>(timeout_ms));
  eventfd_t rings = 0;
  eventfd_read(bell_.get(), &rings);
  lock.lock();
}

void Switchboard::accept_callers() {
  const auto is_stranger = [](const Handshake& each) { return !each.dialled && !each.has_heard(); };
  for (size_t count = 0; count < kMaxStrangers / 4; ++count) {
    Descriptor socket(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket) {
      if (errno == EAGAIN || errno == ECONNABORTED) return;
      log_warning("{}", system_failure("accept a peer's connection").message);
      accept_after_ = host_clock().now() + kAcceptPause;
      return;
    }
    if (static_cast<size_t>(std::ranges::count_if(handshakes_, is_stranger)) == kMaxStrangers) {
      handshakes_.erase(std::ranges::find_if(handshakes_, is_stranger));
    }
    handshakes_.push_back({std::move(socket), host_clock().now() + patience_});
  }
}

Result<Descriptor> Switchboard::dial(NodeId peer) const {
  SocketAddress address(roster_->detail_of(peer));
  TACTUS_TRY_ASSIGN(Descriptor socket, stream_socket(address));
  // A port that the kernel lends to this socket must not keep a restarting daemon from listening.
  set_option(socket.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  if (::connect(socket.get(), address.get(), address.length) != 0 && errno != EINPROGRESS) {
    return system_failure("connect");
  }
  return socket;
}

// Says whether the handshake is over.
bool Switchboard::advance(Handshake& handshake) {
  if (const Result<void> exchanged = exchange_greetings(handshake); !exchanged.ok()) {
    if (handshake.dialled) settle(handshake.line, exchanged.error());
    return true;
  }
  if (!handshake.has_heard()) return host_clock().now() >= handshake.deadline;
  if (!handshake.greeted) return false;
  tune(handshake.socket.get(), patience_);
  settle(handshake.line, std::move(handshake.socket));
  return true;
}

Result<void> Switchboard::exchange_greetings(Handshake& handshake) {
  const int socket = handshake.socket.get();
  if (!handshake.has_heard()) {
    const ssize_t size =
        recv(socket, reinterpret_cast<char*>(&handshake.heard) + handshake.heard_bytes,
             sizeof(Hello) - handshake.heard_bytes, 0);
    if (size == 0) return Error{ErrorCode::kUnavailable, "the peer is not in this view"};
    if (size < 0 && errno != EAGAIN) return system_failure("connect");
    if (size > 0) handshake.heard_bytes += static_cast<size_t>(size);
  }
  if (handshake.has_heard()) {
    const Line line{handshake.heard.from, handshake.heard.worker};
    if (roster_ == nullptr || !roster_->admits(handshake.heard) || !unsettled_.contains(line) ||
        (handshake.dialled && line != handshake.line)) {
      return Error{ErrorCode::kPermissionDenied, "the peer did not show this view's secret"};
    }
    handshake.line = line;
  }
  const bool may_greet = handshake.dialled || (handshake.has_heard() && deadline_ != kNever);
  if (handshake.greeted || !may_greet) return {};
  // A new socket takes so few bytes whole, or is still connecting and takes none.
  const Hello hello = roster_->hello_to(handshake.line.first, handshake.line.second);
  handshake.greeted = send(socket, &hello, sizeof hello, MSG_NOSIGNAL) == sizeof hello;
  if (!handshake.greeted && errno != EAGAIN) return system_failure("connect");
  return {};
}

void Switchboard::settle(Line line, Result<Descriptor> socket) {
  if (unsettled_.erase(line) == 0) return;
  if (!socket.ok()) {
    const auto [host, port] = SocketAddress(roster_->detail_of(line.first)).host_and_port();
    socket = Error{socket.error().code,
                   fmt::format("{} port {}: {}", host, port, socket.error().message)};
  }
  receiver_(line.first, line.second, std::move(socket));
}

}  // namespace tactus
