#include "server/fabric/verbs/device.h"

#include <sys/resource.h>

#include <algorithm>
#include <cstring>
#include <fstream>

#include "common/log.h"
#include "server/fabric/system_calls.h"

namespace tactus {
namespace {

constexpr size_t kPageBytes = 4096;
constexpr uint32_t kWantedInlineBytes = 256;
constexpr uint8_t kHopLimit = 64;

std::string in_mebibytes(uint64_t bytes) {
  return fmt::format("{:.1f} MiB", static_cast<double>(bytes) / (1 << 20));
}

// Pinning more memory than the host has would not fail: it would trigger the out-of-memory killer.
Result<void> check_room_to_pin(uint64_t bytes, const std::string& device) {
  std::ifstream meminfo("/proc/meminfo");
  std::string word;
  while (meminfo >> word && word != "MemAvailable:") {
  }
  uint64_t kibibytes = 0;
  if (!(meminfo >> kibibytes) || bytes <= kibibytes << 10) return {};
  return Error{ErrorCode::kOutOfMemory,
               fmt::format("cannot pin an arena of {} for {}: the host "
                           "has {} available; lower memory_limit, which sizes the arena",
                           in_mebibytes(bytes), device, in_mebibytes(kibibytes << 10))};
}

const char* name_of(AtomicsMode mode) {
  return mode == AtomicsMode::kMixed ? "mixed" : mode == AtomicsMode::kNic ? "nic" : "owner";
}

}  // namespace

Result<AtomicsMode> choose_atomics(AtomicsMode wanted, ibv_atomic_cap cap,
                                   const std::string& device) {
  if (wanted == AtomicsMode::kAuto) {
    return cap == IBV_ATOMIC_GLOB ? AtomicsMode::kMixed : AtomicsMode::kOwner;
  }
  if (wanted == AtomicsMode::kOwner || cap == IBV_ATOMIC_GLOB ||
      (wanted == AtomicsMode::kNic && cap == IBV_ATOMIC_HCA)) {
    return wanted;
  }
  return Error{ErrorCode::kInvalidArgument,
               fmt::format("cannot use rdma_atomics = \"{}\": {} {}", name_of(wanted), device,
                           cap == IBV_ATOMIC_HCA
                               ? "reports ATOMIC_HCA, so its CAS would lose the CPU's updates; use "
                                 "\"owner\" or \"nic\""
                               : "has no atomic operations; use \"owner\"")};
}

ibv_ah_attr path_between(const PortChoice& own, const NodeRoute& peer,
                         const ClusterSettings& cluster) {
  ibv_ah_attr path{.dlid = peer.lid,
                   .sl = static_cast<uint8_t>(cluster.rdma_service_level),
                   .port_num = static_cast<uint8_t>(own.port.number)};
  if (own.port.needs_global_route || peer.needs_global_route != 0) {
    path.is_global = 1;
    std::memcpy(path.grh.dgid.raw, peer.gid.data(), peer.gid.size());
    path.grh.sgid_index = static_cast<uint8_t>(own.gid.index);
    path.grh.hop_limit = kHopLimit;
    path.grh.traffic_class = static_cast<uint8_t>(cluster.rdma_traffic_class);
  }
  return path;
}

Result<std::unique_ptr<Device>> Device::open(const ClusterSettings& cluster,
                                             const NodeSettings& node, ExposedMemory arena) {
  std::unique_ptr<Device> device(new Device(cluster, node, arena));
  TACTUS_TRY(device->choose_port());
  TACTUS_TRY(device->open_context());
  TACTUS_TRY_ASSIGN(
      device->route_.atomics,
      choose_atomics(cluster.rdma_atomics, device->limits().atomic_cap, device->name()));
  TACTUS_TRY(device->register_arena());
  log_info("rdma: {}, atomics \"{}\", {} {}", describe(device->choice_),
           name_of(device->route_.atomics), in_mebibytes(arena.size),
           device->pages_on_demand_ ? "paged on demand" : "pinned");
  return device;
}

Result<void> Device::choose_port() {
  TACTUS_TRY_ASSIGN(const std::vector<RdmaPort> ports, list_rdma_ports());
  TACTUS_TRY_ASSIGN(PortChoice choice, choose_rdma_port(ports, node_));
  take_port(std::move(choice));
  return {};
}

// The device cannot change, since the arena is registered with it. Nor can the kind of GID, on
// which all nodes have agreed.
Result<void> Device::choose_port_again() {
  TACTUS_TRY_ASSIGN(std::vector<RdmaPort> ports, list_rdma_ports(name()));
  for (RdmaPort& port : ports) {
    std::erase_if(port.gids, [&](const Gid& gid) { return gid.kind != route_.gid_kind; });
    if (port.fault.empty() && port.gids.empty()) {
      port.fault = fmt::format("has no {} GID", name_of(route_.gid_kind));
    }
  }
  TACTUS_TRY_ASSIGN(PortChoice choice, choose_rdma_port(ports, node_));
  if (describe(choice) != describe(choice_)) log_info("rdma: now on {}", describe(choice));
  take_port(std::move(choice));
  return {};
}

void Device::take_port(PortChoice choice) {
  choice_ = std::move(choice);
  route_.gid = choice_.gid.bytes;
  route_.gid_kind = choice_.gid.kind;
  route_.lid = choice_.port.lid;
  route_.mtu = choice_.port.mtu;
  route_.needs_global_route = choice_.port.needs_global_route;
}

Result<void> Device::open_context() {
  const Handle<ibv_device*> devices(ibv_get_device_list(nullptr));
  errno = ENODEV;
  for (ibv_device** each = devices.get(); each != nullptr && *each != nullptr; ++each) {
    if (name() == ibv_get_device_name(*each)) context_.reset(ibv_open_device(*each));
  }
  if (!context_) return failure("open a context", errno);
  if (const int error = ibv_query_device_ex(context(), nullptr, &limits_)) {
    return failure("query the limits", error);
  }
  TACTUS_TRY_ASSIGN(events_, AsyncEventMonitor::start(context(), name()));
  domain_.reset(ibv_alloc_pd(context()));
  if (!domain_) return failure("allocate a protection domain", errno);
  return {};
}

// Peers never get REMOTE_WRITE, so that even one with the key changes words only by CAS.
unsigned Device::remote_access() const {
  return IBV_ACCESS_REMOTE_READ |
         (route_.atomics == AtomicsMode::kOwner ? 0 : IBV_ACCESS_REMOTE_ATOMIC);
}

Result<void> Device::register_arena() {
  if (arena_.size > limits().max_mr_size) {
    return Error{
        ErrorCode::kOutOfMemory,
        fmt::format("cannot register {} with {}, whose largest region is {}; lower "
                    "memory_limit, which sizes the arena",
                    in_mebibytes(arena_.size), name(), in_mebibytes(limits().max_mr_size))};
  }
  const unsigned access = IBV_ACCESS_LOCAL_WRITE | remote_access();
  // A page fault on the card stalls its queue pair for milliseconds, so paging is the last resort.
  if (Result<void> pinned = pin_arena(access); !pinned.ok()) {
    if (!can_page_on_demand()) return pinned;
    arena_region_.reset(
        ibv_reg_mr(domain(), arena_.base, arena_.size, access | IBV_ACCESS_ON_DEMAND));
    if (!arena_region_) return pinned;
    pages_on_demand_ = true;
    log_warning("rdma: paging the arena on demand, which is slower: {}", pinned.error().message);
  }
  route_.arena_address = reinterpret_cast<uintptr_t>(arena_.base);
  route_.arena_bytes = arena_.size;
  route_.arena_key = arena_region_->rkey;
  return {};
}

Result<void> Device::pin_arena(unsigned access) {
  TACTUS_TRY(check_room_to_pin(arena_.size, name()));
  arena_region_.reset(ibv_reg_mr(domain(), arena_.base, arena_.size, access));
  if (!arena_region_) return registration_failure(arena_.size, errno);
  return {};
}

bool Device::can_page_on_demand() const {
  const unsigned ops =
      IBV_ODP_SUPPORT_READ | (route_.atomics == AtomicsMode::kOwner ? 0 : IBV_ODP_SUPPORT_ATOMIC);
  return (limits_.odp_caps.general_caps & IBV_ODP_SUPPORT) != 0 &&
         (limits_.odp_caps.per_transport_caps.rc_odp_caps & ops) == ops;
}

Result<void> Device::refresh() {
  TACTUS_TRY(events_->end_alarm());
  const Result<void> chosen = choose_port_again();
  if (chosen.ok()) return {};
  return Error{ErrorCode::kUnavailable, chosen.error().message};
}

Result<void> Device::share_among(size_t peer_pairs) {
  int64_t depth = std::min<int64_t>(limits().max_qp_rd_atom, UINT8_MAX);
  if (limits().max_res_rd_atom > 0 && peer_pairs > 0) {
    depth = std::min(depth, limits().max_res_rd_atom / static_cast<int64_t>(peer_pairs));
  }
  if (depth < 1 || peer_pairs + cluster_.workers > static_cast<size_t>(limits().max_qp)) {
    return Error{ErrorCode::kIo,
                 fmt::format("{} cannot serve READs on {} queue pairs; lower `workers`", name(),
                             peer_pairs)};
  }
  route_.responder_depth = static_cast<uint32_t>(depth);
  return {};
}

Result<RegisteredMemory> Device::allocate(size_t bytes) const {
  bytes = (bytes + kPageBytes - 1) / kPageBytes * kPageBytes;
  RegisteredMemory memory;
  memory.bytes_.reset(static_cast<char*>(std::aligned_alloc(kPageBytes, bytes)));
  if (!memory.bytes_) return failure("allocate buffers", ENOMEM);
  memory.region_.reset(ibv_reg_mr(domain(), memory.at(0), bytes, unsigned{IBV_ACCESS_LOCAL_WRITE}));
  if (!memory.region_) return registration_failure(bytes, errno);
  return memory;
}

Result<Handle<ibv_qp>> Device::create_queue_pair(ibv_qp_type type, ibv_cq* completions,
                                                 ibv_qp_cap& capacity) const {
  // libibverbs cannot report the limit on inline data, so it is found by trying.
  for (uint32_t inline_bytes = kWantedInlineBytes;; inline_bytes /= 2) {
    ibv_qp_init_attr wish{
        .send_cq = completions, .recv_cq = completions, .cap = capacity, .qp_type = type};
    wish.cap.max_send_sge = wish.cap.max_recv_sge = 1;
    wish.cap.max_inline_data = inline_bytes;
    if (Handle<ibv_qp> pair(ibv_create_qp(domain(), &wish)); pair) {
      capacity = wish.cap;
      return pair;
    }
    if (inline_bytes == 0) return failure("create a queue pair", errno);
  }
}

Result<void> Device::modify(ibv_qp* pair, ibv_qp_attr attributes, unsigned mask) const {
  const int error = ibv_modify_qp(pair, &attributes, static_cast<int>(mask | IBV_QP_STATE));
  if (error == 0) return {};
  Error failed = failure("set up a queue pair", error);
  if ((mask & IBV_QP_AV) != 0) failed.message += "; check that rdma_gid has a route to the peer";
  return failed;
}

Error Device::failure(std::string_view action, int error_number) const {
  Error error = system_failure(fmt::format("{} on {}", action, name()), error_number);
  rlimit memlock{};
  if ((error_number == ENOMEM || error_number == EPERM) &&
      getrlimit(RLIMIT_MEMLOCK, &memlock) == 0 && memlock.rlim_cur != RLIM_INFINITY) {
    error.message += fmt::format(
        "; the memlock limit is {}: set LimitMEMLOCK=infinity, or run "
        "`ulimit -l unlimited`",
        in_mebibytes(memlock.rlim_cur));
  }
  return error;
}

Error Device::registration_failure(uint64_t bytes, int error_number) const {
  Error error = failure("register " + in_mebibytes(bytes), error_number);
  if (!pages_on_demand_) error.message += "; the whole arena is pinned, and memory_limit sizes it";
  return error;
}

}  // namespace tactus
