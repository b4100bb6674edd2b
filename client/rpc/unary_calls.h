// Single gRPC calls to a fixed list of servers, which wait on the caller's own thread.
#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "client/rpc/grpc_connection.h"
#include "client/rpc/waker.h"

namespace tactus {

struct UnaryAnswer {
  RpcStatus status{RpcCode::kDeadlineExceeded, "it did not answer in time"};
  std::string reply;
};

// Thread-safe. It keeps each server's last connection for the next call. Nothing answers the
// server's pings meanwhile, so in time the server closes it.
class UnaryCalls {
 public:
  // Sees each reply as it comes, and returns how much longer the other servers may take.
  using Listener = std::function<Duration(size_t server, std::string_view reply)>;

  UnaryCalls(std::vector<std::string> addresses, const Credentials& credentials);

  const std::vector<std::string>& addresses() const { return addresses_; }

  // Sends the request to one server, at most once.
  UnaryAnswer ask(size_t server, std::string_view method, std::string_view request,
                  Duration timeout);

  // Asks all servers at once. The method must be safe to repeat: if a connection is silent, the
  // request is also sent on a new one.
  std::vector<UnaryAnswer> ask_all(std::string_view method, std::string_view request,
                                   Duration timeout, const Listener& listener);

  // Makes each call, now and from now on, end at once.
  void cancel();

 private:
  class Round;

  std::unique_ptr<GrpcConnection> take_idle(size_t server);
  void keep_idle(size_t server, std::unique_ptr<GrpcConnection> connection);

  const std::vector<std::string> addresses_;
  const TlsContext tls_;
  std::atomic<bool> cancelled_ = false;
  std::mutex mutex_;
  std::vector<std::unique_ptr<GrpcConnection>> idle_;  // By server.
  std::set<Waker*> sleepers_;
};

}  // namespace tactus
