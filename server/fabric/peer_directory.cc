#include "server/fabric/peer_directory.h"

#include <unistd.h>

#include <algorithm>

#include "common/bytes.h"
#include "common/log.h"

namespace tactus {
namespace {

struct InfoHeader {
  uint16_t format = 0;
  uint16_t kind = 0;
  NodeId node{};
  uint16_t workers = 0;
  ViewNumber view{};
  Secret secret{};
};

}  // namespace

uint64_t unguessable_number() {
  uint64_t number = 0;
  TACTUS_CHECK(getentropy(&number, sizeof number) == 0);
  return number;
}

PeerDirectory::PeerDirectory(FabricKind kind, MeshPlan plan)
    : kind_(kind),
      plan_(std::move(plan)),
      peers_(plan_.members),
      secret_{unguessable_number(), unguessable_number()} {
  TACTUS_CHECK(plan_.workers >= 1 && plan_.workers <= kMaxWorkers);
  std::erase(peers_, plan_.self);
}

std::string PeerDirectory::connection_info(std::string_view transport_address) const {
  Buffer info;
  info.put_fixed(InfoHeader{kFabricFormat, static_cast<uint16_t>(kind_), plan_.self,
                            static_cast<uint16_t>(plan_.workers), plan_.view, secret_});
  info.put_sized(transport_address);
  return std::string(info.view());
}

bool PeerDirectory::admits(const PeerHello& hello) const {
  // The comparison takes the same time wherever the secrets differ, so timing reveals nothing.
  const uint64_t difference = (hello.secret[0] ^ secret_[0]) | (hello.secret[1] ^ secret_[1]);
  return difference == 0 && hello.format == kFabricFormat && hello.view == plan_.view &&
         hello.to == plan_.self && hello.worker < plan_.workers &&
         std::ranges::find(peers_, hello.from) != peers_.end();
}

Result<void> PeerDirectory::add_peers(const std::map<NodeId, std::string>& infos) {
  for (const NodeId peer : peers_) {
    const auto info = infos.find(peer);
    if (info == infos.end()) return bad_info(peer, "is missing");
    TACTUS_TRY_ASSIGN(infos_[peer], parse(peer, info->second));
  }
  return {};
}

Result<PeerDirectory::PeerInfo> PeerDirectory::parse(NodeId peer, std::string_view bytes) const {
  Reader reader(bytes);
  const auto header = reader.fixed<InfoHeader>();
  if (reader.ok() && header.format != kFabricFormat) {
    return bad_info(peer, fmt::format("has format {}, not {}; run one release on every node",
                                      header.format, kFabricFormat));
  }
  const std::string_view transport_address = reader.sized();
  if (!reader.ok() || !reader.empty()) return bad_info(peer, "is damaged");
  if (header.kind != static_cast<uint16_t>(kind_)) {
    return bad_info(peer, "is for another fabric; give every node the same `fabric`");
  }
  if (header.node != peer || header.view != plan_.view) {
    return bad_info(
        peer, fmt::format("is that of node {} in view {}", raw(header.node), raw(header.view)));
  }
  if (header.workers != plan_.workers) {
    return bad_info(peer, fmt::format("has {} workers, not {}; give every node the same `workers`",
                                      header.workers, plan_.workers));
  }
  return PeerInfo{header.secret, std::string(transport_address)};
}

PeerHello PeerDirectory::hello_to(NodeId peer, unsigned worker) const {
  return {infos_.at(peer).secret,       plan_.view, kFabricFormat, plan_.self, peer,
          static_cast<uint16_t>(worker)};
}

Error PeerDirectory::bad_info(NodeId peer, std::string_view fault) const {
  return {ErrorCode::kInvalidArgument,
          fmt::format("cannot connect view {}: the connection info of node {} {}", raw(plan_.view),
                      raw(peer), fault)};
}

}  // namespace tactus
