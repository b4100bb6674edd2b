// tactus-coordinator
#include <pthread.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <random>
#include <thread>

#include "common/config/flags.h"
#include "common/config/load.h"
#include "common/heap.h"
#include "common/open_files.h"
#include "server/coordinator/coordinator.h"
#include "server/coordinator/metadata/etcd_metadata.h"
#include "server/coordinator/metadata/rocks_metadata.h"
#include "server/coordinator/service/control_server.h"
#include "server/monitor/dashboard.h"

namespace tactus {
namespace {

constexpr timespec kTrimInterval{.tv_sec = 5, .tv_nsec = 0};

// Turns SIGTERM and SIGINT into a flag and a wake-up. While its thread waits, it also gives back
// the heap that a burst of connections has left free, so that no epoch waits for that.
class StopSignals {
 public:
  // Before any thread starts, so that all inherit the mask.
  static void block() {
    const sigset_t signals = stop_set();
    pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  }

  explicit StopSignals(Actor& sleeper)
      : waiter_([this, &sleeper] {
          const sigset_t signals = stop_set();
          while (sigtimedwait(&signals, nullptr, &kTrimInterval) < 0) trim_heap();
          arrived_ = true;
          sleeper.wake();
        }) {}

  ~StopSignals() {
    if (!arrived_) kill(getpid(), SIGTERM);
    waiter_.join();
  }

  bool arrived() const { return arrived_; }

 private:
  static sigset_t stop_set() {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    return signals;
  }

  std::atomic<bool> arrived_ = false;
  std::thread waiter_;
};

uint64_t fresh_seed() {
  std::random_device device;
  return uint64_t{device()} << 32 | device();
}

Result<std::unique_ptr<MetadataStore>> open_store(const ClusterSettings& cluster,
                                                  const CoordinatorSettings& self) {
  const CoordinatorPresence presence{self.address, static_cast<uint32_t>(getpid())};
  if (cluster.etcd.empty()) return open_rocks_metadata(self.data_dir, presence);
  TACTUS_TRY_ASSIGN(Credentials credentials, load_foreign_credentials(cluster.etcd_credentials));
  return open_etcd_metadata(
      {cluster.etcd, cluster.etcd_prefix, cluster.failure_timeout, std::move(credentials)},
      presence);
}

Result<void> run(const Settings& settings, const CoordinatorSettings& self,
                 const coordination::Advice& advice) {
  TACTUS_TRY_ASSIGN(
      const Gatekeeper gatekeeper,
      Gatekeeper::load(settings.cluster.credentials, settings.cluster.revoked_credentials,
                       std::array{self.address, self.http_address}));
  TACTUS_TRY_ASSIGN(const auto server, ControlServer::listen(self.address, gatekeeper));
  Dashboard dashboard(settings, gatekeeper);
  TACTUS_TRY(dashboard.listen(self.http_address));
  TACTUS_TRY_ASSIGN(const auto store, open_store(settings.cluster, self));
  Coordinator coordinator(settings, {host_clock(), *server, *store, fresh_seed(), nullptr, advice});
  const StopSignals stop(coordinator);
  log_info("coordinator {} is listening on {}", TACTUS_VERSION, self.address);
  while (!stop.arrived()) {
    const bool polled = coordinator.poll();
    if (coordinator.failure()) return *coordinator.failure();
    dashboard.refresh([&] { return coordinator.status(); });
    if (server->serve(coordinator) || polled) continue;
    server->wait(std::min(coordinator.due(), dashboard.due()) - host_clock().now());
  }
  log_info("stopping; the nodes wait for the next coordinator");
  return {};
}

int coordinator_main(int argc, const char* const* argv) {
  std::string config;
  unsigned id = 1;
  Flags flags("tactus-coordinator", "Commits a Tactus cluster's epochs and keeps its membership");
  flags.option("--config", config, "The cluster's configuration").value_name("FILE").required();
  flags.option("--id", id, "Which [[coordinator]] of the file this is, counting from 1", 1);
  if (const std::optional<int> status = flags.parse(argc, argv)) return *status;

  const Result<Settings> settings = load_settings(config);
  if (!settings.ok()) return flags.failure(settings.error());
  if (id > settings->coordinators.size()) {
    return flags.usage_error(fmt::format("--id is {}, but the last [[coordinator]] in {} is {}", id,
                                         quote(config), settings->coordinators.size()));
  }
  set_log_level(settings->cluster.log_level);
  tune_heap(1);
  raise_file_limit();
  umask(S_IRWXG | S_IRWXO);
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  StopSignals::block();
  const coordination::Advice advice(config);
  const Result<void> ran = run(*settings, settings->coordinators[id - 1], advice);
  if (ran.ok()) return kExitDone;
  Error error = ran.error();
  if (error.code == ErrorCode::kCorrupt) {
    error.message +=
        fmt::format("; put back an up-to-date copy, or else {} and {}",
                    settings->cluster.etcd.empty() ? "move the coordinator's folder aside"
                                                   : "delete the record from etcd",
                    advice.recover());
  }
  return flags.failure(error);
}

}  // namespace
}  // namespace tactus

int main(int argc, char** argv) { return tactus::coordinator_main(argc, argv); }
