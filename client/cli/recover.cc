#include "client/cli/recover.h"

#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <csignal>
#include <optional>

#include "client/cli/up.h"
#include "client/cli/waiting.h"
#include "common/config/load.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

using namespace std::chrono_literals;

// Nodes that are running find a new coordinator within this time.
constexpr Duration kConnectTime = 1s;

constexpr std::string_view kNothingToDo =
    "The coordinator's record is whole, so there is nothing to recover.\n";
constexpr std::string_view kRecovered =
    "The coordinator's record has been rebuilt from the nodes' folders.\n";

// A coordinator that runs for as long as this object, or this process, lives.
class TemporaryCoordinator {
 public:
  TemporaryCoordinator() = default;
  TemporaryCoordinator(const TemporaryCoordinator&) = delete;
  TemporaryCoordinator& operator=(const TemporaryCoordinator&) = delete;
  ~TemporaryCoordinator() {
    if (child_ > 0 && kill(child_, SIGTERM) == 0) waitpid(child_, nullptr, 0);
  }

  // Starts the first of the file's coordinators whose address is this host's.
  Result<void> start(const std::string& config, const Settings& settings) {
    const auto own = std::ranges::find_if(settings.coordinators, [](const auto& coordinator) {
      return check_can_listen(coordinator.address).ok();
    });
    if (own == settings.coordinators.end()) {
      return Error{ErrorCode::kUnavailable,
                   fmt::format("no coordinator of {} answers, and none can listen on this host; "
                               "start one, and run this command again",
                               config)};
    }
    const std::string program = beside_this_program("tactus-coordinator");
    const std::string id = std::to_string(own - settings.coordinators.begin() + 1);
    const std::array<const char*, 6> argv{program.c_str(), "--config", config.c_str(),
                                          "--id",          id.c_str(), nullptr};
    child_ = fork();
    if (child_ < 0) return io_error("start", program);
    if (child_ > 0) return {};
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    execv(argv[0], const_cast<char* const*>(argv.data()));
    _exit(1);
  }

  bool started() const { return child_ > 0; }

  Result<void> check_alive() {
    if (!started() || waitpid(child_, nullptr, WNOHANG) == 0) return {};
    child_ = 0;
    return Error{ErrorCode::kUnavailable, "tactus-coordinator could not be started"};
  }

 private:
  pid_t child_ = 0;
};

std::string why_not_serving(const ClusterStatus& status) {
  return status.serving ? "" : why_unhealthy(status);
}

bool all_have_connected(const ClusterStatus& status) {
  return std::ranges::none_of(status.nodes,
                              [](const NodeStatus& node) { return node.state == "down"; });
}

Result<std::string> recover_folder(const RecoverRequest& request) {
  TACTUS_TRY_ASSIGN(const ClusterFolder folder, ClusterFolder::open(request.dir, false));
  TACTUS_TRY_ASSIGN(const Settings settings, folder.load());
  const std::vector<Daemon> daemons = folder.daemons(settings);
  const bool was_stopped =
      std::ranges::none_of(daemons, [](const Daemon& daemon) { return daemon.pid().has_value(); });

  std::optional<bool> needed;
  const Result<void> served =
      start_cluster(folder, request.wait_limit,
                    [&](Client& client, const ClusterStatus& status) -> Result<std::string> {
                      if (needed) return why_not_serving(status);
                      TACTUS_TRY_ASSIGN(needed, client.recover_record(request.accept_loss));
                      return *needed ? "the record is being rebuilt" : "";
                    });
  // After a failure the daemons stay, since the step that it asks for needs them.
  TACTUS_TRY(served);
  std::string text(needed.value_or(false) ? kRecovered : kNothingToDo);
  if (!was_stopped) return text;
  TACTUS_TRY(stop_daemons(daemons));
  return text + fmt::format("To start the cluster, run 'tactus up --dir {}'.\n", folder.dir());
}

Result<std::string> recover_by_config(const RecoverRequest& request) {
  TACTUS_TRY_ASSIGN(const Settings settings, load_settings(request.config));
  ClientOptions options{.cluster = cluster_address(settings)};
  if (!settings.cluster.credentials.empty() && std::getenv("TACTUS_CREDENTIALS") == nullptr)
    options.credentials = settings.cluster.credentials;
  TACTUS_TRY_ASSIGN(Client client, Client::connect(options));
  TemporaryCoordinator coordinator;
  if (const Result<ClusterStatus> status = client.status(); !status.ok()) {
    if (status.error().code != ErrorCode::kUnavailable) return status.error();
    TACTUS_TRY(coordinator.start(request.config, settings));
  }

  // Only the nodes can show that a record is old.
  Instant patience_ends = kNever;
  TACTUS_TRY(wait_for(client, request.wait_limit, [&](const auto& status) -> Result<std::string> {
    TACTUS_TRY(coordinator.check_alive());
    if (!status.ok() || !status->leader) return why_unhealthy(status);
    const Instant now = host_clock().now();
    patience_ends = std::min(patience_ends, now + kConnectTime);
    return all_have_connected(*status) || now >= patience_ends ? "" : "the nodes are connecting";
  }));
  TACTUS_TRY_ASSIGN(const bool needed, client.recover_record(request.accept_loss));
  if (!needed) return std::string(kNothingToDo);

  bool serving = false;
  DeadEndWatch dead_end;
  TACTUS_TRY(wait_for(client, request.wait_limit, [&](const auto& status) -> Result<std::string> {
    TACTUS_TRY(coordinator.check_alive());
    if (!status.ok() || !status->leader) return why_unhealthy(status);
    serving = status->serving;
    if (!all_have_connected(*status)) return "";
    TACTUS_TRY(dead_end.check(*status));
    return why_not_serving(*status);
  }));
  if (serving)
    return fmt::format("{}{}", kRecovered, coordinator.started() ? "Start the coordinator.\n" : "");
  return fmt::format(
      "The record will be rebuilt from the nodes' folders as soon as they are running. Start {}, "
      "and watch 'tactus status'.\n",
      coordinator.started() ? "the coordinator and the nodes" : "the nodes");
}

}  // namespace

Result<std::string> recover(const RecoverRequest& request) {
  return request.dir.empty() ? recover_by_config(request) : recover_folder(request);
}

}  // namespace tactus::cli
