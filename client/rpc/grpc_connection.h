// A connection that carries one gRPC call at a time, and never blocks. nghttp2 does the HTTP/2.
//
// The client does not use gRPC's own library, because no child of a process that has used it can:
// it keeps one epoll set and several threads for the life of the process, and Debian builds it
// without its fork handlers.
#pragma once

#include <deque>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "client/rpc/client_socket.h"

struct nghttp2_session;

namespace tactus {

// The gRPC status codes that the client tells apart.
enum class RpcCode {
  kOk = 0,
  kUnknown = 2,
  kDeadlineExceeded = 4,
  kNotFound = 5,
  kPermissionDenied = 7,
  kUnimplemented = 12,
  kUnavailable = 14,
  kUnauthenticated = 16,
};

struct RpcStatus {
  bool ok() const { return code == RpcCode::kOk; }

  RpcCode code = RpcCode::kOk;
  std::string message;
  // The server took the connection but never spoke HTTP/2 on it, perhaps because of credentials.
  bool handshake_failed = false;
};

// Not thread-safe.
class GrpcConnection {
 public:
  GrpcConnection(std::string address, const TlsContext& tls);
  GrpcConnection(const GrpcConnection&) = delete;
  GrpcConnection& operator=(const GrpcConnection&) = delete;
  ~GrpcConnection();

  // Begins a call of "/PACKAGE.SERVICE/METHOD", on a new or a reusable connection. The server is
  // told the timeout; keeping to it is left to the caller.
  void start(std::string_view method, std::optional<Duration> timeout = {});

  // Sends a message, unless is_writing(). With `last` the call takes no more.
  void write(std::string_view message, bool last = false);

  // Asks the server for a sign of life. It answers whatever its calls are doing.
  void probe();

  // Wait for to_poll(), or until due(), and then call advance() with poll()'s `revents`.
  pollfd to_poll() const;
  Instant due() const;
  void advance(short ready);

  // The server has read something from this connection, and answered.
  bool is_open() const { return open_; }
  bool is_writing() const { return has_message_ || (socket_ && socket_->unsent_bytes() > 0); }
  uint64_t signs_of_life() { return socket_ ? socket_->signs_of_life() : 0; }

  std::optional<std::string> take_message();

  // Set once the call has ended. Messages that came before that can still be taken.
  const std::optional<RpcStatus>& status() const { return status_; }
  bool is_reusable() const;

 private:
  struct Callbacks;  // nghttp2's, which use the members below.

  Result<void> receive();
  void transmit();
  void check_handshake(Instant now);
  void fail(std::string cause, bool handshake_failed = false);
  void on_data(std::string_view bytes);
  void on_call_ended();

  const std::string address_;
  const bool secure_;
  std::optional<ClientSocket> socket_;  // Empty once the connection has failed.
  nghttp2_session* session_ = nullptr;
  std::unique_ptr<char[]> receive_buffer_;
  bool open_ = false;
  Instant handshake_deadline_ = kNever;
  uint64_t handshake_bytes_ = 0;

  // The present call.
  int32_t stream_ = 0;
  Buffer message_;  // With its prefix.
  size_t message_sent_ = 0;
  bool has_message_ = false;
  bool last_message_ = false;
  std::string prefix_;  // Of the message that is arriving.
  std::string arriving_;
  size_t arriving_size_ = 0;
  std::deque<std::string> arrived_;
  std::string http_status_;
  std::optional<int> grpc_status_;
  std::string grpc_message_;
  std::optional<RpcStatus> status_;
};

}  // namespace tactus
