#include "client/rpc/name_lookup.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <netinet/in.h>

#include <atomic>
#include <cstring>
#include <optional>
#include <system_error>
#include <thread>

#include "client/rpc/fork_safety.h"
#include "common/log.h"

namespace tactus {
namespace {

Endpoint endpoint_of(const void* address, socklen_t length) {
  Endpoint endpoint{.length = length};
  std::memcpy(&endpoint.address, address, length);
  return endpoint;
}

std::optional<Endpoint> parse_ip(const Address& server) {
  sockaddr_in v4{.sin_family = AF_INET, .sin_port = htons(server.port)};
  if (inet_pton(AF_INET, server.host.c_str(), &v4.sin_addr) == 1)
    return endpoint_of(&v4, sizeof v4);
  sockaddr_in6 v6{.sin6_family = AF_INET6, .sin6_port = htons(server.port)};
  if (inet_pton(AF_INET6, server.host.c_str(), &v6.sin6_addr) != 1) return std::nullopt;
  return endpoint_of(&v6, sizeof v6);
}

Error unresolved(std::string_view cause) {
  return {ErrorCode::kUnavailable, fmt::format("its name cannot be resolved ({})", cause)};
}

Result<std::vector<Endpoint>> resolve(const Address& server) {
  const SlowForkGuard guard;
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const int code =
      getaddrinfo(server.host.c_str(), std::to_string(server.port).c_str(), &hints, &found);
  if (code != 0) return unresolved(gai_strerror(code));
  std::vector<Endpoint> endpoints;
  for (const addrinfo* one = found; one != nullptr; one = one->ai_next) {
    endpoints.push_back(endpoint_of(one->ai_addr, one->ai_addrlen));
  }
  freeaddrinfo(found);
  return endpoints;
}

}  // namespace

struct NameLookup::State {
  void finish(Result<std::vector<Endpoint>> outcome) {
    result = std::move(outcome);
    done.store(true, std::memory_order_release);
  }

  Result<std::vector<Endpoint>> result = std::vector<Endpoint>();
  std::atomic<bool> done = false;
};

NameLookup::NameLookup(const Address& server) : state_(std::make_shared<State>()) {
  if (const std::optional<Endpoint> endpoint = parse_ip(server)) {
    state_->finish(std::vector{*endpoint});
    return;
  }
  try {
    std::thread([state = state_, server] { state->finish(resolve(server)); }).detach();
  } catch (const std::system_error& error) {
    state_->finish(unresolved(error.what()));
  }
}

const Result<std::vector<Endpoint>>* NameLookup::result() const {
  return state_->done.load(std::memory_order_acquire) ? &state_->result : nullptr;
}

}  // namespace tactus
