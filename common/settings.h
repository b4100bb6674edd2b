// The contents of cluster.toml, with their defaults. docs/configuration.md describes each.
#pragma once

#include <array>
#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "common/clock.h"
#include "common/ids.h"
#include "common/log.h"

namespace tactus {

enum class ProtocolKind { kPtOcc, kLtOcc, kDrtm, kTwoPl, kTo };
enum class FabricKind { kShm, kTcp, kRdma };

// How a node caches other nodes' rows.
enum class CacheKind {
  kOff,
  kPage,      // A write invalidates every cached copy of its page.
  kRecord,    // A write invalidates only the copies of its row.
  kRetained,  // A reader keeps its page's lock until a writer calls it back.
};

// The names that cluster.toml uses, in the order of ProtocolKind and of CacheKind.
inline constexpr std::array<std::string_view, 5> kProtocolNames{"pt-occ", "lt-occ", "drtm", "2pl",
                                                                "to"};
inline constexpr std::array<std::string_view, 4> kCacheNames{"off", "page", "record", "retained"};

// Whether the protocol tells the cache of its writes.
constexpr bool supports_cache(ProtocolKind protocol) {
  return protocol == ProtocolKind::kPtOcc || protocol == ProtocolKind::kTwoPl;
}

// What travels to backups and logs when part of a row changes.
enum class ReplicationKind {
  kOperations,  // The changed bytes or the increment, applied in order.
  kValues,      // The whole row, applied under the Thomas write rule.
};

// Who may compare-and-swap a word of a node's arena.
enum class AtomicsMode {
  kAuto,   // kMixed where the device allows it, otherwise kOwner.
  kMixed,  // The owner's CPU and peers' NICs. Needs IBV_ATOMIC_GLOB.
  kOwner,  // Only the owner's CPU, which does it on behalf of peers too.
  kNic,    // Only NICs; the owner goes through its own NIC too.
};

// The settings that are the same for every node.
struct ClusterSettings {
  ProtocolKind protocol = ProtocolKind::kPtOcc;
  FabricKind fabric = FabricKind::kShm;
  unsigned workers = 1;
  unsigned replicas = 2;     // Counting the primary.
  unsigned partitions = 12;  // Fixed when the cluster is first formed.
  ReplicationKind replication = ReplicationKind::kOperations;
  bool backup_reads = true;
  CacheKind cache = CacheKind::kOff;
  uint64_t cache_size = uint64_t{64} << 20;               // Bytes per node.
  Duration cache_lease = std::chrono::milliseconds(100);  // How long a retained lock lasts.
  unsigned fibers = 32;  // Transactions that one worker may have running.

  Duration epoch_min = Duration::zero();              // An epoch stays open at least this long.
  Duration epoch_max = std::chrono::milliseconds(4);  // A busy worker lets a reply wait this long.
  Duration snapshot_max_age = std::chrono::seconds(30);
  Duration client_expiry = std::chrono::minutes(10);  // How long a call's outcome is remembered.
  // How long a procedure may compute without using its Context.
  Duration procedure_time_limit = std::chrono::seconds(10);
  Duration slow_call = std::chrono::seconds(1);  // A call that takes longer is logged.
  Duration lease = std::chrono::milliseconds(2);
  bool rtm = true;  // Use RTM for DrTM's region where the CPU has it.

  Duration heartbeat = std::chrono::milliseconds(100);
  Duration failure_timeout = std::chrono::seconds(2);
  Duration startup_grace = std::chrono::seconds(5);  // A new coordinator's wait for all members.

  uint64_t memory_limit = 0;  // Bytes per node; zero for a share of the host's memory.
  uint64_t checkpoint_log_bytes = uint64_t{1} << 30;  // The least log that starts a checkpoint.

  std::vector<std::string> plugins;  // Files or folders, beside those installed with Tactus.
  std::vector<std::string> etcd;     // HOST:PORT; none keeps the metadata in RocksDB.
  std::string etcd_prefix = "/tactus";
  LogLevel log_level = LogLevel::kInfo;

  std::string credentials;                       // This daemon's PEM file; empty for no TLS.
  std::vector<std::string> revoked_credentials;  // Serial numbers, in hexadecimal.
  std::string etcd_credentials;                  // A PEM file; empty for no TLS to etcd.
  bool allow_insecure_network = false;           // Permits addresses beyond loopback without TLS.

  AtomicsMode rdma_atomics = AtomicsMode::kAuto;
  unsigned rdma_traffic_class = 0;
  unsigned rdma_service_level = 0;
};

struct CoordinatorSettings {
  std::string address;  // HOST:PORT, for nodes and clients.
  std::string data_dir;
  std::string http_address;  // HOST:PORT, for metrics and the live page; empty for none.
};

struct NodeSettings {
  NodeId id{};
  std::string address;         // HOST:PORT, for clients.
  std::string fabric_address;  // HOST:PORT, for peers on the tcp fabric.
  std::string data_dir;
  // An empty device, a zero port or a negative GID index is detected automatically.
  std::string rdma_device;
  unsigned rdma_port = 0;
  int rdma_gid = -1;
  std::string http_address;  // HOST:PORT, for metrics; empty for none.
  std::string zone{};        // The nodes of a zone may fail together; empty for none.
};

struct Settings {
  ClusterSettings cluster;
  std::vector<CoordinatorSettings> coordinators;
  std::vector<NodeSettings> nodes;
};

}  // namespace tactus
