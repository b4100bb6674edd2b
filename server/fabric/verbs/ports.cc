#include "server/fabric/verbs/ports.h"

#include <arpa/inet.h>

#include <algorithm>
#include <cstring>
#include <optional>

#include "common/log.h"
#include "server/fabric/system_calls.h"
#include "server/fabric/verbs/handles.h"

namespace tactus {
namespace {

constexpr size_t kMaxGidsShown = 8;

bool is_ipv4(const Gid& gid) {
  constexpr std::array<uint8_t, 12> kPrefix{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff};
  return std::equal(kPrefix.begin(), kPrefix.end(), gid.bytes.begin());
}

bool is_link_local(const Gid& gid) { return gid.bytes[0] == 0xfe && (gid.bytes[1] & 0xc0) == 0x80; }

std::string address_of(const Gid& gid) {
  std::array<char, INET6_ADDRSTRLEN> text{};
  return is_ipv4(gid) ? inet_ntop(AF_INET, &gid.bytes[12], text.data(), text.size())
                      : inet_ntop(AF_INET6, gid.bytes.data(), text.data(), text.size());
}

std::string describe(const Gid& gid) {
  return fmt::format("GID {} ({}, {})", gid.index, name_of(gid.kind), address_of(gid));
}

std::string describe(const std::vector<RdmaPort>& ports) {
  std::string text;
  for (const RdmaPort& port : ports) {
    text += fmt::format("{}{} port {}", text.empty() ? "" : "; ", port.device, port.number);
    if (!port.fault.empty()) text += ", which " + port.fault;
    for (size_t i = 0; port.fault.empty() && i < port.gids.size(); ++i) {
      if (i < kMaxGidsShown) text += (i == 0 ? " with " : ", ") + describe(port.gids[i]);
      if (i == kMaxGidsShown) text += " and more";
    }
  }
  return text;
}

// A GID of higher rank is more likely to reach the other nodes.
int rank(const Gid& gid, const NodeSettings& node) {
  if (gid.kind == GidKind::kInfiniBand) return 3;
  if (gid.kind == GidKind::kRoceV1) return 0;
  const std::string host = is_ipv4(gid) ? address_of(gid) + ":" : "[" + address_of(gid) + "]:";
  if (node.fabric_address.starts_with(host)) return 6;
  if (node.address.starts_with(host)) return 5;
  if (is_ipv4(gid)) return 4;
  return is_link_local(gid) ? 1 : 2;
}

std::vector<Gid> gids_of(ibv_context* context, unsigned port, size_t table_size) {
  std::vector<ibv_gid_entry> entries(std::max<size_t>(table_size, 1));
  const ssize_t count = ibv_query_gid_table(context, entries.data(), entries.size(), 0);
  entries.resize(static_cast<size_t>(std::max<ssize_t>(count, 0)));
  std::vector<Gid> gids;
  for (const ibv_gid_entry& entry : entries) {
    if (entry.port_num != port) continue;
    Gid& gid = gids.emplace_back(Gid{static_cast<int>(entry.gid_index)});
    if (entry.gid_type == IBV_GID_TYPE_ROCE_V1) gid.kind = GidKind::kRoceV1;
    if (entry.gid_type == IBV_GID_TYPE_ROCE_V2) gid.kind = GidKind::kRoceV2;
    std::memcpy(gid.bytes.data(), entry.gid.raw, gid.bytes.size());
  }
  return gids;
}

std::string fault_of(const ibv_port_attr& port, bool has_gids) {
  if (port.state == IBV_PORT_INIT) return "has no subnet manager (start opensm on one host)";
  if (port.state != IBV_PORT_ACTIVE) {
    return fmt::format("is {} (check its cable, and that its interface is up)",
                       ibv_port_state_str(port.state));
  }
  return has_gids ? "" : "has no GID (give its interface an IP address)";
}

void add_ports(ibv_device* device, std::vector<RdmaPort>& ports) {
  const std::string name = ibv_get_device_name(device);
  if (device->transport_type != IBV_TRANSPORT_IB) {
    return ports.push_back({name, 1, "is neither InfiniBand nor RoCE"});
  }
  const Handle<ibv_context> context(ibv_open_device(device));
  ibv_device_attr limits{};
  if (!context || ibv_query_device(context.get(), &limits) != 0) {
    return ports.push_back(
        {name, 1, "cannot be opened (check this user's access to /dev/infiniband)"});
  }
  // A port that cannot be queried stays in state NOP.
  std::vector<ibv_port_attr> attributes(limits.phys_port_cnt);
  size_t table_size = 0;
  for (unsigned number = 1; number <= attributes.size(); ++number) {
    ibv_query_port(context.get(), number, &attributes[number - 1]);
    table_size += attributes[number - 1].gid_tbl_len;
  }
  for (unsigned number = 1; number <= attributes.size(); ++number) {
    const ibv_port_attr& port = attributes[number - 1];
    std::vector<Gid> gids = gids_of(context.get(), number, table_size);
    const bool global =
        port.link_layer == IBV_LINK_LAYER_ETHERNET || (port.flags & IBV_QPF_GRH_REQUIRED) != 0;
    ports.push_back({name, number, fault_of(port, !gids.empty()), port.lid,
                     static_cast<uint8_t>(port.active_mtu), global, std::move(gids)});
  }
}

std::string wishes_of(const NodeSettings& node) {
  std::string text;
  if (!node.rdma_device.empty()) text += ", rdma_device = " + quote(node.rdma_device);
  if (node.rdma_port != 0) text += fmt::format(", rdma_port = {}", node.rdma_port);
  if (node.rdma_gid >= 0) text += fmt::format(", rdma_gid = {}", node.rdma_gid);
  return text.empty() ? "" : " for" + text.substr(1);
}

}  // namespace

Result<std::vector<RdmaPort>> list_rdma_ports(const std::string& device) {
  const Handle<ibv_device*> devices(ibv_get_device_list(nullptr));
  if (!devices && errno != ENOSYS) return system_failure("list the RDMA devices");
  std::vector<RdmaPort> ports;
  for (ibv_device** each = devices.get(); each != nullptr && *each != nullptr; ++each) {
    if (device.empty() || device == ibv_get_device_name(*each)) add_ports(*each, ports);
  }
  if (!ports.empty()) return ports;
  return Error{
      ErrorCode::kIo,
      fmt::format("cannot use the rdma fabric: {}; install rdma-core and ibverbs-providers "
                  "and load the card's driver and ib_uverbs, or set fabric = \"tcp\"",
                  devices ? "this host has no RDMA device" : "the kernel has no RDMA support")};
}

Result<PortChoice> choose_rdma_port(const std::vector<RdmaPort>& ports, const NodeSettings& node) {
  std::optional<PortChoice> best;
  for (const RdmaPort& port : ports) {
    if (!port.fault.empty() || (!node.rdma_device.empty() && port.device != node.rdma_device) ||
        (node.rdma_port != 0 && port.number != node.rdma_port)) {
      continue;
    }
    for (const Gid& gid : port.gids) {
      if (node.rdma_gid >= 0 && gid.index != node.rdma_gid) continue;
      if (!best || rank(gid, node) > rank(best->gid, node)) best = PortChoice{port, gid};
    }
  }
  if (best) return *best;
  return Error{ErrorCode::kIo, fmt::format("found no usable RDMA port{}; this host has {}",
                                           wishes_of(node), describe(ports))};
}

std::string_view name_of(GidKind kind) {
  return std::array{"InfiniBand", "RoCE v1", "RoCE v2"}.at(raw(kind));
}

std::string describe(const PortChoice& choice) {
  return fmt::format("{} port {} {}", choice.port.device, choice.port.number, describe(choice.gid));
}

}  // namespace tactus
