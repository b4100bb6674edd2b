#include "client/rpc/client_socket.h"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/ioctl.h>

#include <cerrno>
#include <system_error>

namespace tactus {
namespace {

constexpr Duration kLookupPoll = std::chrono::milliseconds(1);
constexpr int kBacklogBytes = 16 << 10;

Error socket_failure(int error_number) {
  const auto cause = [&]() -> std::string {
    switch (error_number) {
      case ECONNREFUSED:
        return "nothing is listening there";
      case EHOSTUNREACH:
        return "there is no route to that host";
      case ENETUNREACH:
        return "there is no route to that network";
      case ETIMEDOUT:
        return "it did not answer in time";
      case ECONNRESET:
        return "it closed the connection";
      case EMFILE:
        return "this process has reached its limit on open files";
      default:
        return std::generic_category().message(error_number);
    }
  };
  return {ErrorCode::kUnavailable, cause()};
}

}  // namespace

ClientSocket::ClientSocket(const Address& server, const TlsContext& tls) : lookup_(server) {
  if (tls.enabled()) tls_.emplace(tls, server.host);
}

pollfd ClientSocket::to_poll() const {
  const bool waits_for_room = !connected_ || flushed_ < outgoing_.size();
  return {socket_.get(), static_cast<short>(waits_for_room ? POLLIN | POLLOUT : POLLIN), 0};
}

Instant ClientSocket::due() const {
  if (connected_) return kNever;
  if (socket_) return dial_deadline_;
  return lookup_.result() != nullptr ? Instant{} : host_clock().now() + kLookupPoll;
}

Result<void> ClientSocket::connect() {
  if (connected_ || lookup_.result() == nullptr) return {};
  TACTUS_TRY(*lookup_.result());
  const std::vector<Endpoint>& endpoints = lookup_.result()->value();
  if (socket_) finish_dial();
  while (!socket_) {
    if (next_endpoint_ == endpoints.size()) return socket_failure(dial_failure_);
    dial(endpoints[next_endpoint_++]);
  }
  return {};
}

void ClientSocket::dial(const Endpoint& endpoint) {
  PrivateDescriptor socket = PrivateDescriptor::stream_socket(endpoint.address.ss_family);
  if (!socket) {
    dial_failure_ = errno;
    return;
  }
  const int on = 1;
  setsockopt(socket.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  // The ephemeral port of this socket must not keep a restarting daemon from listening on it.
  setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  const auto* const address = reinterpret_cast<const sockaddr*>(&endpoint.address);
  if (::connect(socket.get(), address, endpoint.length) != 0 && errno != EINPROGRESS) {
    dial_failure_ = errno;
    return;
  }
  socket_ = std::move(socket);
  dial_deadline_ = host_clock().now() + kConnectTimeout;
}

void ClientSocket::finish_dial() {
  const bool late = host_clock().now() >= dial_deadline_;
  pollfd watched{socket_.get(), POLLOUT, 0};
  if (poll(&watched, 1, 0) == 1) {
    socklen_t length = sizeof dial_failure_;
    getsockopt(socket_.get(), SOL_SOCKET, SO_ERROR, &dial_failure_, &length);
  } else if (late) {
    dial_failure_ = ETIMEDOUT;
  } else {
    return;
  }
  connected_ = dial_failure_ == 0;
  if (!connected_) socket_ = {};
}

Result<size_t> ClientSocket::receive(std::span<char> bytes) {
  if (!tls_) return receive_raw(bytes);
  if (!read_ahead_) {
    TACTUS_TRY_ASSIGN(const size_t records, receive_raw(bytes));
    if (records > 0) tls_->feed({bytes.data(), records});
  }
  TACTUS_TRY_ASSIGN(const size_t size, tls_->decrypt(bytes, outgoing_));
  read_ahead_ = size > 0;  // A call decrypts one record, and more may have come with it.
  return size;
}

Result<size_t> ClientSocket::receive_raw(std::span<char> bytes) {
  const ssize_t size = recv(socket_.get(), bytes.data(), bytes.size(), 0);
  if (size == 0) return socket_failure(ECONNRESET);
  if (size < 0) return errno == EAGAIN ? Result<size_t>(size_t{0}) : socket_failure(errno);
  received_ += static_cast<uint64_t>(size);
  return static_cast<size_t>(size);
}

void ClientSocket::send(std::string_view bytes) { (tls_ ? plain_ : outgoing_).put_raw(bytes); }

void ClientSocket::flush() {
  bool sound = true;
  if (tls_ && !plain_.empty()) sound = tls_->encrypt(plain_.view(), outgoing_).ok();
  plain_.clear();
  if (sound && flushed_ < outgoing_.size()) {
    const std::string_view rest = outgoing_.view().substr(flushed_);
    const ssize_t size = ::send(socket_.get(), rest.data(), rest.size(), MSG_NOSIGNAL);
    sound = size >= 0 || errno == EAGAIN;
    if (size > 0) {
      flushed_ += static_cast<size_t>(size);
      sent_ += static_cast<uint64_t>(size);
    }
  }
  if (!sound) shutdown(socket_.get(), SHUT_RDWR);
  if (!sound || flushed_ == outgoing_.size()) {
    outgoing_.clear();
    flushed_ = 0;
  }
}

uint64_t ClientSocket::signs_of_life() {
  if (int backlog = 0; connected_ && ioctl(socket_.get(), SIOCOUTQ, &backlog) == 0) {
    const uint64_t acknowledged = sent_ - static_cast<uint64_t>(backlog);
    if (acknowledged_at_backlog_ && acknowledged > *acknowledged_at_backlog_) ++backlog_moves_;
    acknowledged_at_backlog_.reset();
    if (backlog >= kBacklogBytes) acknowledged_at_backlog_ = acknowledged;
  }
  return received_ + backlog_moves_;
}

}  // namespace tactus
