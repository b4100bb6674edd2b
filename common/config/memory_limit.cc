#include "common/config/memory_limit.h"

#include <ifaddrs.h>
#include <netdb.h>
#include <netinet/in.h>

#include <algorithm>
#include <cstring>
#include <memory>

#include "common/config/units.h"

namespace tactus {
namespace {

constexpr uint64_t kMiB = uint64_t{1} << 20;
constexpr uint64_t kPinnedBytesPerPeer = uint64_t{768} << 10;  // For each worker.

// Pinned memory is taken at the start, however little data there is, so "auto" asks for little.
constexpr uint64_t kMostAutomaticPinnedLimit = 4096 * kMiB;
constexpr uint64_t kPinnedShareOfHost = 4;

// The inverse of limit + limit / parts + beside, within the range of the setting.
uint64_t limit_within(uint64_t bytes, uint64_t beside, uint64_t parts = 4) {
  const uint64_t limit = (bytes - std::min(bytes, beside)) / (parts + 1) * parts;
  return std::clamp(limit / kMiB * kMiB, kLeastMemoryLimit, kMostMemoryLimit);
}

bool is_same_ip(const sockaddr* one, const sockaddr* other) {
  if (one == nullptr || one->sa_family != other->sa_family) return false;
  if (one->sa_family == AF_INET) {
    return reinterpret_cast<const sockaddr_in*>(one)->sin_addr.s_addr ==
           reinterpret_cast<const sockaddr_in*>(other)->sin_addr.s_addr;
  }
  return one->sa_family == AF_INET6 &&
         std::memcmp(&reinterpret_cast<const sockaddr_in6*>(one)->sin6_addr,
                     &reinterpret_cast<const sockaddr_in6*>(other)->sin6_addr,
                     sizeof(in6_addr)) == 0;
}

// Debian gives a host's own name the address 127.0.1.1, which no interface lists.
bool is_ipv4_loopback(const sockaddr* address) {
  return address->sa_family == AF_INET &&
         ntohl(reinterpret_cast<const sockaddr_in*>(address)->sin_addr.s_addr) >> 24 ==
             IN_LOOPBACKNET;
}

bool is_this_host(const Address& address) {
  if (address.loopback()) return true;
  const addrinfo hints{.ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  if (getaddrinfo(address.host.c_str(), nullptr, &hints, &found) != 0) return false;
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> candidates(found, freeaddrinfo);
  ifaddrs* listed = nullptr;
  if (getifaddrs(&listed) != 0) return false;
  const std::unique_ptr<ifaddrs, void (*)(ifaddrs*)> interfaces(listed, freeifaddrs);
  for (const addrinfo* one = found; one != nullptr; one = one->ai_next) {
    if (is_ipv4_loopback(one->ai_addr)) return true;
    for (const ifaddrs* own = listed; own != nullptr; own = own->ifa_next) {
      if (is_same_ip(own->ifa_addr, one->ai_addr)) return true;
    }
  }
  return false;
}

}  // namespace

uint64_t pinned_bytes(uint64_t limit, const Settings& settings) {
  return pinned_arena_bytes(limit) +
         kPinnedBytesPerPeer * settings.cluster.workers * settings.nodes.size();
}

unsigned nodes_on_this_host(const Settings& settings, NodeId here) {
  std::string own_host;
  if (const auto own = std::ranges::find(settings.nodes, here, &NodeSettings::id);
      own != settings.nodes.end()) {
    if (const Result<Address> address = parse_address(own->address); address.ok()) {
      own_host = address->host;
    }
  }
  const auto count = std::ranges::count_if(settings.nodes, [&](const NodeSettings& node) {
    const Result<Address> address = parse_address(node.address);
    return address.ok() && (address->host == own_host || is_this_host(*address));
  });
  return std::max(static_cast<unsigned>(count), 1U);
}

uint64_t largest_fitting_limit(const HostMemory& host, unsigned nodes) {
  return limit_within(host.usable() / 10 * 9 / nodes, resident_bound(0));
}

uint64_t memory_limit_in_force(const Settings& settings, const HostMemory& host, unsigned nodes) {
  if (settings.cluster.memory_limit != 0) return settings.cluster.memory_limit;
  const uint64_t fitting = largest_fitting_limit(host, nodes);
  if (settings.cluster.fabric != FabricKind::kRdma) return fitting;
  uint64_t pinnable = host.usable() / kPinnedShareOfHost / nodes;
  // If not even the least arena can be pinned, the device must page it on demand at any size.
  if (host.lockable >= pinned_bytes(kLeastMemoryLimit, settings)) {
    pinnable = std::min(pinnable, host.lockable);
  }
  return std::min({fitting, limit_within(pinnable, pinned_bytes(0, settings), /*parts=*/8),
                   kMostAutomaticPinnedLimit});
}

}  // namespace tactus
