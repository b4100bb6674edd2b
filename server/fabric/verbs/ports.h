// The host's RDMA ports, and which of them a node uses.
#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "common/settings.h"
#include "tactus/result.h"

namespace tactus {

enum class GidKind { kInfiniBand, kRoceV1, kRoceV2 };

struct Gid {
  int index = 0;
  GidKind kind = GidKind::kInfiniBand;
  std::array<uint8_t, 16> bytes{};
};

struct RdmaPort {
  std::string device;
  unsigned number = 0;
  std::string fault;  // Why it cannot be used, with the mend; empty if it can.
  uint16_t lid = 0;
  uint8_t mtu = 0;  // An ibv_mtu.
  bool needs_global_route = false;
  std::vector<Gid> gids;
};

struct PortChoice {
  RdmaPort port;
  Gid gid;
};

// Lists the ports of `device`, or of all devices if it is empty. Fails if there is no port.
Result<std::vector<RdmaPort>> list_rdma_ports(const std::string& device = {});

// Honours rdma_device, rdma_port and rdma_gid, and among what is left prefers the GID that is the
// node's own address. An error lists the candidates.
Result<PortChoice> choose_rdma_port(const std::vector<RdmaPort>& ports, const NodeSettings& node);

std::string_view name_of(GidKind kind);

// Such as "mlx5_0 port 1 GID 3 (RoCE v2, 192.0.2.1)".
std::string describe(const PortChoice& choice);

}  // namespace tactus
