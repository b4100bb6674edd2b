// The bytes of one HTTP request and its response, in the clear or over TLS. Only http_server.cc
// includes this.
#pragma once

#include <httplib.h>
#include <poll.h>

#include <array>
#include <atomic>

#include "common/clock.h"
#include "common/file_descriptor.h"
#include "common/rpc/openssl.h"

namespace tactus {

// One deadline covers all of it, so that a caller who trickles bytes cannot keep a thread.
class HttpConnection final : public httplib::Stream {
 public:
  // The socket is non-blocking. Without `tls` it is plain text. Waits end once `stopping` is set.
  HttpConnection(FileDescriptor socket, SSL_CTX* tls, Instant deadline,
                 const std::atomic<bool>& stopping)
      : socket_(std::move(socket)),
        secure_(tls != nullptr),
        tls_(secure_ ? SSL_new(tls) : nullptr),
        deadline_(deadline),
        stopping_(stopping) {}

  ~HttpConnection() override {
    if (tls_ != nullptr && SSL_is_init_finished(tls_.get()) == 1) SSL_shutdown(tls_.get());
    ERR_clear_error();
    shutdown(socket_.get(), SHUT_RDWR);
  }

  bool shake_hands() {
    if (!secure_) return true;
    return tls_ != nullptr && SSL_set_fd(tls_.get(), socket_.get()) == 1 &&
           persist(POLLIN, [&] { return SSL_accept(tls_.get()); }) == 1;
  }

  const SSL* tls() const { return tls_.get(); }

  ssize_t read(char* into, size_t room) override {
    if (unread_.empty()) {
      const ssize_t size = persist(POLLIN, [&]() -> ssize_t {
        if (secure_) return SSL_read(tls_.get(), buffer_.data(), static_cast<int>(buffer_.size()));
        return recv(socket_.get(), buffer_.data(), buffer_.size(), 0);
      });
      if (size <= 0) return -1;
      unread_ = {buffer_.data(), static_cast<size_t>(size)};
    }
    const size_t size = unread_.copy(into, room);
    unread_.remove_prefix(size);
    return static_cast<ssize_t>(size);
  }

  ssize_t write(const char* bytes, size_t size) override {
    for (std::string_view rest(bytes, size); !rest.empty();) {
      const std::string_view part = rest.substr(0, kWriteBytes);
      const ssize_t sent = persist(POLLOUT, [&]() -> ssize_t {
        if (secure_) return SSL_write(tls_.get(), part.data(), static_cast<int>(part.size()));
        return send(socket_.get(), part.data(), part.size(), MSG_NOSIGNAL);
      });
      if (sent <= 0) return -1;
      rest.remove_prefix(static_cast<size_t>(sent));
    }
    return static_cast<ssize_t>(size);
  }

  // read() and write() do the waiting.
  bool is_readable() const override { return true; }
  bool is_writable() const override { return true; }

  // No resource depends on these addresses.
  void get_remote_ip_and_port(std::string& /*ip*/, int& /*port*/) const override {}
  void get_local_ip_and_port(std::string& /*ip*/, int& /*port*/) const override {}

  socket_t socket() const override { return socket_.get(); }

 private:
  static constexpr size_t kWriteBytes = size_t{64} << 10;
  static constexpr int kStopPollMs = 100;

  // Repeats an operation for as long as it would block and there is time.
  ssize_t persist(short awaited, const auto& operation) {
    while (true) {
      ERR_clear_error();
      const ssize_t result = operation();
      if (result >= 0) return result;
      if (secure_) {
        const int cause = SSL_get_error(tls_.get(), static_cast<int>(result));
        if (cause != SSL_ERROR_WANT_READ && cause != SSL_ERROR_WANT_WRITE) return -1;
        awaited = cause == SSL_ERROR_WANT_READ ? POLLIN : POLLOUT;
      } else if (errno != EAGAIN) {
        return -1;
      }
      if (stopping_ || host_clock().now() >= deadline_) return -1;
      pollfd watched{socket_.get(), awaited, 0};
      poll(&watched, 1, kStopPollMs);
    }
  }

  const FileDescriptor socket_;
  const bool secure_;
  const openssl::Owned<SSL, SSL_free> tls_;
  const Instant deadline_;
  const std::atomic<bool>& stopping_;
  std::array<char, 4096> buffer_{};
  std::string_view unread_;
};

}  // namespace tactus
