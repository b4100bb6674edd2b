#include "common/rpc/listener.h"

#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <set>
#include <system_error>

#include "common/log.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kStrangerLife = 20s;
constexpr Duration kAcceptPause = 100ms;  // When the process or the host has no descriptor left.
constexpr Duration kWarningGap = 10s;
// A connection whose bytes go unacknowledged or unread for so long is ended by the kernel. gRPC's
// keepalive cannot do that, since its ping would wait behind those bytes.
constexpr int kUserTimeoutMs = 20'000;

std::array<std::atomic<uint64_t>, 2> refusals{};  // By PortKind.

Error cannot_listen(const std::string& address, std::string_view cause) {
  return {ErrorCode::kIo, fmt::format("cannot listen on {}: {}", quote(address), cause)};
}

void set_option(int socket, int level, int option, int value) {
  setsockopt(socket, level, option, &value, sizeof value);
}

in_port_t& port_of(sockaddr& address) {
  if (address.sa_family == AF_INET6) return reinterpret_cast<sockaddr_in6&>(address).sin6_port;
  return reinterpret_cast<sockaddr_in&>(address).sin_port;
}

// Returns the errno, or zero. The port that was bound is written back to the candidate.
int listen_on(addrinfo& candidate, FileDescriptor& listening) {
  listening =
      FileDescriptor(socket(candidate.ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!listening) return errno;
  set_option(listening.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  const bool listens = ::bind(listening.get(), candidate.ai_addr, candidate.ai_addrlen) == 0 &&
                       listen(listening.get(), SOMAXCONN) == 0 &&
                       getsockname(listening.get(), candidate.ai_addr, &candidate.ai_addrlen) == 0;
  return listens ? 0 : errno;
}

}  // namespace

uint64_t refused_connections(PortKind kind) { return refusals.at(static_cast<size_t>(kind)); }

Result<std::unique_ptr<Listener>> Listener::bind(const std::string& address, PortKind kind) {
  const size_t colon = address.rfind(':');
  if (colon == std::string::npos) return cannot_listen(address, "write it as HOST:PORT");
  std::string host = address.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) host = host.substr(1, host.size() - 2);

  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (const int code = getaddrinfo(host.c_str(), &address[colon + 1], &hints, &found); code != 0) {
    return cannot_listen(address, fmt::format("{}; check the address", gai_strerror(code)));
  }
  const std::unique_ptr<addrinfo, decltype(&freeaddrinfo)> owner(found, freeaddrinfo);

  std::vector<FileDescriptor> sockets;
  std::set<std::string> tried;  // A hosts file may list an address twice.
  in_port_t port = 0;
  int failure = 0;
  for (addrinfo* candidate = found; candidate != nullptr; candidate = candidate->ai_next) {
    if (!tried.emplace(reinterpret_cast<char*>(candidate->ai_addr), candidate->ai_addrlen).second)
      continue;
    if (port != 0) port_of(*candidate->ai_addr) = port;
    FileDescriptor listening;
    failure = listen_on(*candidate, listening);
    if (failure == EADDRINUSE) {
      return cannot_listen(address,
                           "the port is in use; stop the process that has it or choose another");
    }
    if (failure != 0) continue;
    port = port_of(*candidate->ai_addr);
    sockets.push_back(std::move(listening));
  }
  if (sockets.empty()) {
    return cannot_listen(address, fmt::format("{}; choose an address of this host and a port that "
                                              "this user may open",
                                              std::generic_category().message(failure)));
  }
  FileDescriptor stop(eventfd(0, EFD_CLOEXEC));
  if (!stop) return cannot_listen(address, std::generic_category().message(errno));
  return std::make_unique<Listener>(address, kind, std::move(sockets), ntohs(port),
                                    std::move(stop));
}

Listener::Listener(std::string address, PortKind kind, std::vector<FileDescriptor> sockets,
                   int port, FileDescriptor stop)
    : address_(std::move(address)),
      kind_(kind),
      sockets_(std::move(sockets)),
      port_(port),
      stop_(std::move(stop)) {}

Listener::~Listener() {
  if (!thread_.joinable()) return;
  eventfd_write(stop_.get(), 1);
  thread_.join();
  while (!strangers_.empty()) drop_oldest();
}

void Listener::start(Handler handler) {
  handler_ = std::move(handler);
  thread_ = std::thread([this] { run(); });
}

void Listener::run() {
  pthread_setname_np(pthread_self(), "listener");
  std::vector<pollfd> watched;  // The strangers, the listening sockets, and `stop_`.
  while (true) {
    const Instant now = host_clock().now();
    const bool accepts = now >= accept_after_;
    Instant due = accepts ? now + 1h : accept_after_;
    if (!strangers_.empty()) due = std::min(due, strangers_.front().deadline);
    watched.clear();
    for (const Stranger& each : strangers_) watched.push_back({each.socket, POLLIN, 0});
    for (const FileDescriptor& each : sockets_)
      watched.push_back({accepts ? each.get() : -1, POLLIN, 0});
    watched.push_back({stop_.get(), POLLIN, 0});
    poll(watched.data(), watched.size(), static_cast<int>(std::max(due - now, 0ns) / 1ms) + 1);
    if (watched.back().revents != 0) return;

    const size_t first_socket = strangers_.size();
    review_strangers(watched);
    for (size_t i = 0; i < sockets_.size(); ++i) {
      if (watched[first_socket + i].revents != 0) accept_from(sockets_[i].get());
    }
  }
}

void Listener::review_strangers(const std::vector<pollfd>& watched) {
  const Instant now = host_clock().now();
  for (size_t i = 0; i < strangers_.size(); ++i) {
    if (watched[i].revents == 0 && now < strangers_[i].deadline) continue;
    const int socket = std::exchange(strangers_[i].socket, -1);
    if (char first = 0; recv(socket, &first, 1, MSG_PEEK) != 1) {
      close(socket);
      continue;
    }
    set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(socket, IPPROTO_TCP, TCP_USER_TIMEOUT, kUserTimeoutMs);
    if (!handler_(socket)) note_refusal(/*lacks_files=*/false);
  }
  std::erase_if(strangers_, [](const Stranger& each) { return each.socket < 0; });
}

// It accepts only a few at a time, so that each is looked at before it can be the oldest.
void Listener::accept_from(int listening) {
  const FileBudget budget = FileBudget::current();
  for (size_t count = 0; count < budget.strangers / 4; ++count) {
    if (const int socket = accept4(listening, nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC);
        socket >= 0) {
      admit(socket, budget);
      continue;
    }
    if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
      while (!strangers_.empty()) drop_oldest();
      accept_after_ = host_clock().now() + kAcceptPause;
      note_refusal(/*lacks_files=*/true);
    }
    return;
  }
}

void Listener::admit(int socket, const FileBudget& budget) {
  const int ceiling = kind_ == PortKind::kRpc ? budget.rpc_ceiling : budget.http_ceiling;
  while (!strangers_.empty() && (strangers_.size() >= budget.strangers || socket >= ceiling)) {
    drop_oldest();
    note_refusal(/*lacks_files=*/false);
    // The newcomer takes over the number that has become free.
    const int lower = socket >= ceiling ? fcntl(socket, F_DUPFD_CLOEXEC, 0) : -1;
    if (lower >= 0) close(std::exchange(socket, lower));
  }
  if (socket >= ceiling) {
    close(socket);
    return note_refusal(/*lacks_files=*/true);
  }
  strangers_.push_back({socket, host_clock().now() + kStrangerLife});
}

void Listener::drop_oldest() {
  close(strangers_.front().socket);
  strangers_.pop_front();
}

void Listener::note_refusal(bool lacks_files) {
  const Instant now = host_clock().now();
  ++refusals.at(static_cast<size_t>(kind_));
  if (lacks_files) note_files_exhausted();
  if (now < warn_after_) return;
  warn_after_ = now + kWarningGap;
  log_warning(
      "refusing connections to {}, which has too many for a limit of {} open files; close idle "
      "ones, or raise the limit (LimitNOFILE, ulimit -n)",
      address_, FileBudget::current().limit);
}

}  // namespace tactus
