// tactus-node: gives a Node its memory, fabric, disk, sockets and threads.

#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <filesystem>
#include <random>

#include "common/config/flags.h"
#include "common/config/folder_limit.h"
#include "common/config/load.h"
#include "common/config/memory_limit.h"
#include "common/config/units.h"
#include "common/heap.h"
#include "server/durable/rocks_disk.h"
#include "server/durable/storage.h"
#include "server/fabric/make_fabric.h"
#include "server/memory/allowances.h"
#include "server/node/daemon/last_words.h"
#include "server/node/daemon/memory_watch.h"
#include "server/node/daemon/metrics.h"
#include "server/node/daemon/node_threads.h"
#include "server/node/link/coordinator_link.h"
#include "server/node/node.h"
#include "server/node/service/node_service.h"
#include "server/procedure/procedure_registry.h"
#include "server/store/arena.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

// How long SIGTERM waits for the cluster to take over this node's primaries.
constexpr Duration kHandOverLimit = 10s;
constexpr unsigned kLongestTeardownSeconds = 60;

uint64_t random_word() {
  std::random_device source;
  return uint64_t{source()} << 32 | source();
}

sigset_t stop_signals() {
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGTERM);
  sigaddset(&signals, SIGINT);
  return signals;
}

// Before any thread starts, so that all inherit the mask.
void prepare_process() {
  const sigset_t signals = stop_signals();
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  umask(S_IRWXG | S_IRWXO);  // The data folder holds every row in the clear.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);  // A write past the limit then fails like one to a full disk.
  for (const auto resource : {RLIMIT_NOFILE, RLIMIT_MEMLOCK}) {
    rlimit limit{};
    if (getrlimit(resource, &limit) != 0) continue;
    limit.rlim_cur = limit.rlim_max;
    setrlimit(resource, &limit);
  }
}

Result<void> load_plugins(ProcedureRegistry& procedures, const ClusterSettings& cluster) {
  namespace fs = std::filesystem;
  std::error_code absent;
  const fs::path program = fs::read_symlink("/proc/self/exe", absent);
  const fs::path installed = program.parent_path().parent_path() / "lib" / "tactus";
  if (fs::is_directory(installed, absent)) TACTUS_TRY(procedures.load(installed.string()));
  for (const std::string& plugin : cluster.plugins) {
    const bool loaded = fs::equivalent(plugin, installed, absent) ||
                        (fs::is_regular_file(plugin, absent) &&
                         fs::equivalent(fs::path(plugin).parent_path(), installed, absent));
    if (!loaded) TACTUS_TRY(procedures.load(plugin));
  }
  return {};
}

std::vector<std::string> coordinator_addresses(const Settings& settings) {
  std::vector<std::string> addresses;
  addresses.reserve(settings.coordinators.size());
  for (const CoordinatorSettings& one : settings.coordinators) addresses.push_back(one.address);
  return addresses;
}

// Short enough to replace a silent connection before the coordinator gives the node up.
Duration link_patience(const ClusterSettings& cluster) {
  return std::max<Duration>(2 * cluster.heartbeat,
                            std::min<Duration>(cluster.failure_timeout / 4, 1s));
}

ArenaOptions arena_options(const ClusterSettings& cluster) {
  ArenaOptions options{.limit_bytes = cluster.memory_limit,
                       .shared = cluster.fabric == FabricKind::kShm,
                       .headroom_bytes = allowance::arena(cluster.memory_limit) * 3 / 4};
  if (cluster.fabric == FabricKind::kRdma)
    options.pinned_bytes = pinned_arena_bytes(cluster.memory_limit);
  return options;
}

// Returns when the node has stopped by itself, or should be stopped.
Result<void> watch(Node& node, NodeService& service, MemoryWatch& memory) {
  const sigset_t signals = stop_signals();
  Instant give_up = kNever;
  while (true) {
    const timespec interval{.tv_sec = 0, .tv_nsec = memory.look().count()};
    const int signal = sigtimedwait(&signals, nullptr, &interval);
    if (std::optional<Result<void>> status = node.exit_status()) return *std::move(status);
    service.set_serving(node.serving());
    if (signal == SIGINT || (signal == SIGTERM && give_up != kNever)) return {};
    if (signal == SIGTERM) {
      log_info("handing this node's primaries over before stopping");
      node.leave();
      give_up = host_clock().now() + kHandOverLimit;
    }
    if (host_clock().now() >= give_up) {
      log_warning("no hand-over within {}; stopping all the same", format_duration(kHandOverLimit));
      return {};
    }
  }
}

// To the data folder and to peers this is the same as destroying the node.
[[noreturn]] void exit_despite_procedure(const Result<void>& outcome) {
  log_warning("stopping although a procedure is still running");
  if (!outcome.ok()) log_error("{}", outcome.error().message);
  _exit(outcome.ok() ? kExitDone : kExitFailed);
}

// Returns the cluster's settings with memory_limit in bytes.
ClusterSettings with_memory_limit(const Settings& settings, const NodeSettings& self,
                                  const Storage& storage) {
  ClusterSettings cluster = settings.cluster;
  const FolderLimit folder(self.data_dir);
  if (cluster.memory_limit != 0) {
    folder.forget();
    return cluster;
  }
  const HostMemory host = read_host_memory();
  const uint64_t share =
      memory_limit_in_force(settings, host, nodes_on_this_host(settings, self.id));
  cluster.memory_limit =
      folder.limit_for(share, storage.checkpoint_bytes() + storage.log_bytes(), host);
  if (cluster.memory_limit > share) {
    log_warning(
        "this node's share of the host is {}, but its data was written under a larger "
        "memory_limit and may need {}, so it keeps that; set memory_limit to choose",
        approximate_size(share), approximate_size(cluster.memory_limit));
  }
  if (const Result<void> recorded = folder.record_start(cluster.memory_limit); !recorded.ok()) {
    log_warning("{}", recorded.error().message);
    folder.forget();
  }
  return cluster;
}

// One life of the node, on the data folder as it is.
Result<void> run_node(const Settings& settings, const NodeSettings& self,
                      const ProcedureRegistry& procedures) {
  alarm(0);
  TACTUS_TRY_ASSIGN(
      const Gatekeeper gatekeeper,
      Gatekeeper::load(settings.cluster.credentials, settings.cluster.revoked_credentials,
                       std::array{self.address, self.http_address}));
  TACTUS_TRY_ASSIGN(const auto disk, open_rocks_disk(self.data_dir));
  TACTUS_TRY_ASSIGN(const auto storage, Storage::open(*disk, self.id, random_word()));
  const ClusterSettings cluster = with_memory_limit(settings, self, *storage);
  TACTUS_TRY_ASSIGN(const auto arena, Arena::create(arena_options(cluster)));
  TACTUS_TRY_ASSIGN(const auto fabric,
                    make_fabric(cluster, self, {arena->base(), arena->size(), arena->fd()}));
  const auto link = make_grpc_coordinator_link(coordinator_addresses(settings),
                                               gatekeeper.credentials(), link_patience(cluster));

  std::unique_ptr<NodeService> service;  // Outlives the node, to send its last answers.
  const NodeEnvironment world{
      .clock = host_clock(),
      .arena = *arena,
      .fabric = *fabric,
      .link = *link,
      .storage = *storage,
      .procedures = procedures,
      .seed = random_word(),
      .pid = static_cast<uint32_t>(getpid()),
      .recovery_threads = std::clamp(std::thread::hardware_concurrency(), 1U, kMaxWorkers),
      .prefaults = true,
      .resident_bytes = [] { return resident_memory().total; }};
  Node node(cluster, self, world);
  TACTUS_TRY_ASSIGN(
      service,
      NodeService::start(self.address, node, ServiceLimits::for_memory_limit(cluster.memory_limit),
                         gatekeeper, &node.memory()));
  const auto collect = [&](Exposition& out) { collect_node_metrics(node, cluster, world, out); };
  TACTUS_TRY_ASSIGN(const auto http,
                    HttpServer::start(self.http_address, gatekeeper,
                                      {metrics_resource("node", gatekeeper, collect)}));
  log_info("node {} (Tactus {}) listens on {}, with {} of memory and its data in {}", raw(self.id),
           TACTUS_VERSION, self.address, approximate_size(cluster.memory_limit), self.data_dir);

  NodeThreads threads(node, cluster.procedure_time_limit);
  MemoryWatch memory(node, *arena);
  Result<void> outcome = watch(node, *service, memory);
  service->stop();
  if (const std::optional<uint64_t> peak = memory.peak_data_bytes();
      peak && outcome.ok() && settings.cluster.memory_limit == 0) {
    // If this fails, the larger limit that was recorded at the start stands.
    std::ignore = FolderLimit(self.data_dir).record_stop(cluster.memory_limit, *peak);
  }
  const bool workers_stopped = threads.stop_workers();
  alarm(kLongestTeardownSeconds);  // Destroying the node runs the destructors of plugins.
  if (outcome.ok()) {
    threads.stop_others();
    if (const Result<void> noted = node.record_stop(); !noted.ok())
      log_warning("the next start may rebuild this node: {}", noted.error().message);
  }
  if (!workers_stopped) exit_despite_procedure(outcome);
  return outcome;
}

Result<void> run_daemon(const std::string& config, NodeId id, const std::string& last_words) {
  TACTUS_TRY_ASSIGN(const Settings settings, load_settings(config));
  const auto self = std::find_if(settings.nodes.begin(), settings.nodes.end(),
                                 [id](const NodeSettings& node) { return node.id == id; });
  if (self == settings.nodes.end()) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("{} has no [[node]] with id = {}", config, raw(id))};
  }
  set_log_level(settings.cluster.log_level);
  if (!last_words.empty()) return deliver_last_words(last_words, settings, id);
  tune_heap(2 * settings.cluster.workers);  // The workers, and the threads that feed them.
  ProcedureRegistry procedures;
  TACTUS_TRY(load_plugins(procedures, settings.cluster));
  handle_plugin_faults();

  Result<void> outcome = run_node(settings, *self, procedures);
  if (outcome.ok() || outcome.error().code != ErrorCode::kCorrupt) return outcome;
  // Only once: a disk that damages an empty folder too will not get better.
  TACTUS_TRY_ASSIGN(const std::string aside, set_aside_damaged(self->data_dir));
  log_warning("the data folder is damaged: {}. Its files are now in {}; {}",
              outcome.error().message, aside,
              "this node starts empty, and is rebuilt from the other copies");
  return run_node(settings, *self, procedures);
}

}  // namespace
}  // namespace tactus

int main(int argc, char** argv) {
  using namespace tactus;
  std::string config;
  uint16_t id = 0;
  Flags flags("tactus-node", "Runs one node of a Tactus cluster.");
  flags.option("--config", config, "The cluster's settings").value_name("FILE").required();
  flags.option("--id", id, "Which [[node]] of the file this is", 1, kMaxNodeId).required();
  std::string last_words;
  flags.option(kLastWordsFlag, last_words, "For the node's own use, after a procedure has crashed");
  flags.footer(
      "SIGTERM hands the node's primaries over and then stops it. SIGINT stops it at once.");
  if (const std::optional<int> status = flags.parse(argc, argv)) return *status;

  prepare_process();
  prepare_last_words(argc, argv);
  const Result<void> outcome = run_daemon(config, NodeId{id}, last_words);
  if (!outcome.ok()) return flags.failure(outcome.error());
  log_info("node {} has stopped", id);
  return kExitDone;
}
