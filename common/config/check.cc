#include "common/config/check.h"

#include <map>
#include <vector>

#include "common/config/units.h"

namespace tactus {
namespace {

using Found = std::optional<SettingsProblem>;

template <typename... Args>
SettingsProblem problem(std::string where, fmt::format_string<Args...> format, Args&&... args) {
  return {std::move(where), fmt::format(format, std::forward<Args>(args)...)};
}

// The addresses and the folder that one [[coordinator]] or [[node]] takes for itself.
struct Claims {
  std::string where;
  std::string name;
  std::string address;
  std::string fabric_address;
  std::string http_address;
  std::string data_dir;
  bool needs_fabric_address = false;
  bool needs_data_dir = true;
};

std::vector<Claims> claims_of(const Settings& settings) {
  std::vector<Claims> all;
  all.reserve(settings.coordinators.size() + settings.nodes.size());
  for (size_t i = 0; i < settings.coordinators.size(); ++i) {
    const CoordinatorSettings& one = settings.coordinators[i];
    all.push_back({fmt::format("coordinator[{}]", i), fmt::format("coordinator {}", i + 1),
                   one.address, "", one.http_address, one.data_dir, false,
                   settings.cluster.etcd.empty()});
  }
  for (size_t i = 0; i < settings.nodes.size(); ++i) {
    const NodeSettings& one = settings.nodes[i];
    all.push_back({fmt::format("node[{}]", i), fmt::format("node {}", raw(one.id)), one.address,
                   one.fabric_address, one.http_address, one.data_dir,
                   settings.cluster.fabric == FabricKind::kTcp});
  }
  return all;
}

// Returns the address's host. All loopback addresses count as one host.
std::string host_of(const std::string& address) {
  const Address parsed = parse_address(address).value();
  return parsed.loopback() ? "localhost" : parsed.host;
}

Found check_timing(const ClusterSettings& cluster) {
  if (cluster.epoch_min > cluster.epoch_max) {
    return problem("epoch_min", "epoch_min ({}) is above epoch_max ({}); raise epoch_max",
                   format_duration(cluster.epoch_min), format_duration(cluster.epoch_max));
  }
  if (cluster.failure_timeout < 3 * cluster.heartbeat) {
    return problem("failure_timeout",
                   "failure_timeout ({}) must be at least three times heartbeat ({})",
                   format_duration(cluster.failure_timeout), format_duration(cluster.heartbeat));
  }
  return std::nullopt;
}

Found check_cache(const ClusterSettings& cluster) {
  if (cluster.cache == CacheKind::kOff || supports_cache(cluster.protocol)) return std::nullopt;
  return problem("cache", R"(cache = "{}" needs the protocol pt-occ or 2pl, not {}; change one)",
                 kCacheNames.at(raw(cluster.cache)), kProtocolNames.at(raw(cluster.protocol)));
}

Found check_members(const Settings& settings) {
  if (settings.coordinators.empty()) return problem("", "there is no [[coordinator]]; add one");
  if (settings.nodes.empty()) return problem("", "there is no [[node]]; add one");
  if (settings.coordinators.size() > 1 && settings.cluster.etcd.empty()) {
    return problem("coordinator[1]", "several coordinators need etcd to elect one; set etcd");
  }
  if (settings.cluster.replicas > settings.nodes.size()) {
    return problem("replicas", "replicas is {}, but there are nodes for only {}; lower replicas",
                   settings.cluster.replicas, settings.nodes.size());
  }
  std::vector<bool> taken(kMaxNodeId + 1);
  for (size_t i = 0; i < settings.nodes.size(); ++i) {
    const unsigned id = raw(settings.nodes[i].id);
    if (id == 0) return problem(fmt::format("node[{}]", i), "this [[node]] has no id");
    if (taken[id]) return problem(fmt::format("node[{}].id", i), "two nodes have the id {}", id);
    taken[id] = true;
  }
  return std::nullopt;
}

Found check_complete(const Claims& daemon) {
  if (daemon.address.empty()) return problem(daemon.where, "{} has no address", daemon.name);
  if (daemon.needs_data_dir && daemon.data_dir.empty()) {
    return problem(daemon.where, "{} has no data_dir", daemon.name);
  }
  if (daemon.needs_fabric_address && daemon.fabric_address.empty()) {
    return problem(daemon.where, "{} has no fabric_address, which the tcp fabric needs",
                   daemon.name);
  }
  return std::nullopt;
}

Found check_reach(const ClusterSettings& cluster, const std::string& where,
                  const std::string& address) {
  const Address parsed = parse_address(address).value();
  if (parsed.host == "0.0.0.0" || parsed.host == "::") {
    return problem(where, "others connect to {}, so it must name one host, not every interface",
                   quote(address));
  }
  if (parsed.loopback() || !cluster.credentials.empty() || cluster.allow_insecure_network) {
    return std::nullopt;
  }
  return problem(where,
                 "{} is beyond loopback, and connections are not encrypted or authenticated; set "
                 "credentials or, on a network that you trust, allow_insecure_network = true",
                 quote(address));
}

Found check_security(const ClusterSettings& cluster) {
  if (!cluster.revoked_credentials.empty() && cluster.credentials.empty()) {
    return problem("revoked_credentials", "revoked_credentials has no effect; set credentials");
  }
  if (!cluster.etcd_credentials.empty() || cluster.allow_insecure_network) return std::nullopt;
  for (const std::string& server : cluster.etcd) {
    if (parse_address(server).value().loopback()) continue;
    return problem(
        "etcd",
        "etcd at {} is beyond loopback, and would be reached without TLS; set "
        "etcd_credentials or, on a network that you trust, allow_insecure_network = true",
        quote(server));
  }
  return std::nullopt;
}

Found check_claims(const Settings& settings) {
  std::map<std::string, std::string> owners;
  for (const Claims& daemon : claims_of(settings)) {
    if (Found found = check_complete(daemon)) return found;
    for (const auto& [key, address] : {std::pair{".address", daemon.address},
                                       std::pair{".fabric_address", daemon.fabric_address},
                                       std::pair{".http_address", daemon.http_address}}) {
      if (address.empty()) continue;
      if (Found found = check_reach(settings.cluster, daemon.where + key, address)) return found;
      if (const auto [owner, fresh] = owners.emplace(address, daemon.name); !fresh) {
        return problem(daemon.where + key, "{} already uses {}", owner->second, quote(address));
      }
    }
    if (daemon.data_dir.empty()) continue;
    const std::string folder = host_of(daemon.address) + " " + daemon.data_dir;
    if (const auto [owner, fresh] = owners.emplace(folder, daemon.name); !fresh) {
      return problem(daemon.where + ".data_dir", "{} already uses {} on the same host",
                     owner->second, daemon.data_dir);
    }
  }
  return std::nullopt;
}

Found check_fabric(const Settings& settings) {
  if (settings.cluster.fabric != FabricKind::kShm) return std::nullopt;
  const std::string first = host_of(settings.nodes.front().address);
  for (const NodeSettings& node : settings.nodes) {
    if (const std::string host = host_of(node.address); host != first) {
      return problem("fabric", "the shm fabric needs one host, but nodes are on {} and {}; {}",
                     first, host, R"(set fabric = "tcp" or "rdma")");
    }
  }
  return std::nullopt;
}

}  // namespace

std::optional<SettingsProblem> find_problem(const Settings& settings) {
  if (Found found = check_timing(settings.cluster)) return found;
  if (Found found = check_cache(settings.cluster)) return found;
  if (Found found = check_members(settings)) return found;
  if (Found found = check_claims(settings)) return found;
  if (Found found = check_security(settings.cluster)) return found;
  return check_fabric(settings);
}

}  // namespace tactus
