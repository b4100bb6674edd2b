#include "server/protocol/make_protocol.h"

#include "server/protocol/drtm/region.h"

namespace tactus {

std::unique_ptr<NodeProtocol> make_protocol(const ProtocolEnvironment& environment) {
  switch (environment.settings.protocol) {
    case ProtocolKind::kLtOcc:
      return make_lt_occ(environment);
    case ProtocolKind::kDrtm:
      return make_drtm(environment);
    case ProtocolKind::kTwoPl:
      return make_two_pl(environment);
    case ProtocolKind::kTo:
      return make_timestamp_order(environment);
    case ProtocolKind::kPtOcc:
      break;
  }
  return make_pt_occ(environment);
}

std::string_view region_kind(const ClusterSettings& settings, const FabricTraits& traits,
                             Chaos* chaos) {
  if (settings.protocol != ProtocolKind::kDrtm) return {};
  return usable_htm(settings, traits, chaos) != nullptr ? "rtm" : "software";
}

}  // namespace tactus
