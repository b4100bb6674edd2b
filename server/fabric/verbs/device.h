// An RDMA device with the node's arena registered on it.
#pragma once

#include <array>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <string>

#include "common/settings.h"
#include "server/fabric/fabric.h"
#include "server/fabric/verbs/async_event_monitor.h"
#include "server/fabric/verbs/handles.h"
#include "server/fabric/verbs/ports.h"

namespace tactus {

// The part of a node's connection info that says how to reach the node and its arena.
struct NodeRoute {
  std::array<uint8_t, 16> gid{};
  uint64_t arena_address = 0;
  uint64_t arena_bytes = 0;
  uint32_t arena_key = 0;
  uint32_t responder_depth = 0;  // READs and CASes that each of its queue pairs serves at once.
  uint16_t lid = 0;
  uint8_t mtu = 0;
  uint8_t needs_global_route = 0;
  GidKind gid_kind{};
  AtomicsMode atomics{};
};

// Memory that the device may read and write for this node, and peers may not.
class RegisteredMemory {
 public:
  char* at(size_t offset) const { return bytes_.get() + offset; }

  ibv_sge piece(size_t offset, size_t size) const {
    return {reinterpret_cast<uintptr_t>(at(offset)), static_cast<uint32_t>(size), region_->lkey};
  }

 private:
  friend class Device;

  struct Free {
    void operator()(char* bytes) const { std::free(bytes); }
  };

  std::unique_ptr<char, Free> bytes_;
  Handle<ibv_mr> region_;
};

// The contents of a work request's 64-bit id. A failed completion carries nothing else, so the id
// has to identify the request.
struct WorkId {
  enum class Kind : uint8_t { kSend, kReceive, kHandshakeSend, kHandshakeReceive };

  Kind kind{};
  uint8_t unused = 0;
  NodeId peer{};
  uint32_t number = 0;
};
static_assert(sizeof(WorkId) == sizeof(ibv_wc::wr_id));

// Resolves kAuto to a mode that the device supports. Fails if the device cannot safely provide
// `wanted`.
Result<AtomicsMode> choose_atomics(AtomicsMode wanted, ibv_atomic_cap cap,
                                   const std::string& device);

// The address of `peer` as seen from the port `own`, with a global routing header if either end
// needs one.
ibv_ah_attr path_between(const PortChoice& own, const NodeRoute& peer,
                         const ClusterSettings& cluster);

class Device {
 public:
  static Result<std::unique_ptr<Device>> open(const ClusterSettings& cluster,
                                              const NodeSettings& node, ExposedMemory arena);

  // Chooses the port and GID again, since addresses may have changed. Fails with kUnavailable while
  // no port is usable. Call it only while there is no mesh.
  Result<void> refresh();

  // Divides the device's capacity for serving READs and CASes among a mesh's connected queue pairs.
  // Call it before creating them.
  Result<void> share_among(size_t peer_pairs);

  const std::string& name() const { return choice_.port.device; }
  const ClusterSettings& cluster() const { return cluster_; }
  const ibv_device_attr& limits() const { return limits_.orig_attr; }
  const NodeRoute& route() const { return route_; }
  ExposedMemory arena() const { return arena_; }
  ibv_context* context() const { return context_.get(); }
  ibv_pd* domain() const { return domain_.get(); }
  uint8_t port() const { return static_cast<uint8_t>(choice_.port.number); }
  unsigned remote_access() const;
  const AsyncEventMonitor& events() const { return *events_; }

  Result<RegisteredMemory> allocate(size_t bytes) const;

  // Takes as much inline data as the device allows, and writes what it got to `capacity`.
  Result<Handle<ibv_qp>> create_queue_pair(ibv_qp_type type, ibv_cq* completions,
                                           ibv_qp_cap& capacity) const;
  Result<void> modify(ibv_qp* pair, ibv_qp_attr attributes, unsigned mask) const;
  ibv_ah_attr path_to(const NodeRoute& peer) const { return path_between(choice_, peer, cluster_); }

  Error failure(std::string_view action, int error_number) const;

 private:
  Device(ClusterSettings cluster, NodeSettings node, ExposedMemory arena)
      : cluster_(std::move(cluster)), node_(std::move(node)), arena_(arena) {}

  Result<void> choose_port();
  Result<void> choose_port_again();
  void take_port(PortChoice choice);
  Result<void> open_context();
  Result<void> register_arena();
  Result<void> pin_arena(unsigned access);
  bool can_page_on_demand() const;
  Error registration_failure(uint64_t bytes, int error_number) const;

  ClusterSettings cluster_;
  NodeSettings node_;
  ExposedMemory arena_;
  PortChoice choice_;
  ibv_device_attr_ex limits_{};
  NodeRoute route_;
  bool pages_on_demand_ = false;
  Handle<ibv_context> context_;
  std::unique_ptr<AsyncEventMonitor> events_;
  Handle<ibv_pd> domain_;
  Handle<ibv_mr> arena_region_;
};

}  // namespace tactus
