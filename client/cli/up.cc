#include "client/cli/up.h"

#include <algorithm>
#include <cctype>
#include <filesystem>
#include <set>

#include "client/cli/cluster_folder.h"
#include "client/cli/issuing.h"
#include "client/cli/waiting.h"
#include "common/config/check.h"
#include "common/config/load.h"
#include "common/config/schema.h"
#include "common/config/text_file.h"

namespace tactus::cli {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr std::string_view kCredentialsFolder = "credentials";
constexpr std::string_view kRebuildMend = "back it up, and restore it into a new folder";

template <typename... Args>
Error refusal(fmt::format_string<Args...> format, Args&&... args) {
  return {ErrorCode::kUnavailable, fmt::format(format, std::forward<Args>(args)...)};
}

std::string own_credentials() {
  return fmt::format("{}/{}", kCredentialsFolder, daemon_credentials_file("127.0.0.1"));
}

Result<void> apply_assignments(const UpRequest& request, ClusterSettings& cluster) {
  for (const std::string& assignment : request.assignments) {
    TACTUS_TRY(assign_setting(cluster, assignment));
  }
  if (request.secure && cluster.credentials.empty()) cluster.credentials = own_credentials();
  return {};
}

// Returns the settings of a new cluster. Their paths are relative, so that the folder can be moved.
Result<Settings> plan_new_cluster(const UpRequest& request) {
  const unsigned nodes = request.nodes.value_or(kDefaultNodes);
  Settings settings;
  settings.cluster.replicas = std::min(settings.cluster.replicas, nodes);
  TACTUS_TRY(apply_assignments(request, settings.cluster));
  const unsigned port = request.port.value_or(kDefaultPort);
  settings.coordinators.push_back(
      {fmt::format("127.0.0.1:{}", port), "coordinator-1", fmt::format("127.0.0.1:{}", port + 1)});
  for (unsigned id = 1; id <= nodes; ++id) {
    TACTUS_TRY_ASSIGN(NodeSettings node, plan_local_node(settings, id));
    settings.nodes.push_back(std::move(node));
  }
  if (const auto problem = find_problem(settings)) {
    return Error{ErrorCode::kInvalidArgument, problem->message};
  }
  return settings;
}

// The settings that a cluster which exists would have after the request.
Result<Settings> plan_change(const ClusterFolder& folder, const Settings& stored,
                             const UpRequest& request) {
  Settings wanted = stored;
  TACTUS_TRY(apply_assignments(request, wanted.cluster));
  if (request.nodes && *request.nodes != stored.nodes.size()) {
    return refusal("--nodes is {}, but the cluster in {} has {}; use 'tactus node add' or 'remove'",
                   *request.nodes, folder.dir(), stored.nodes.size());
  }
  const std::string& address = stored.coordinators.front().address;
  if (request.port && !address.ends_with(fmt::format(":{}", *request.port))) {
    return refusal("--port is {}, but the cluster in {} is at {}; to move it, edit {}",
                   *request.port, folder.dir(), address, folder.config_path());
  }
  if (wanted.cluster.replicas != stored.cluster.replicas) {
    return refusal("the cluster in {} has replicas = {}, not {}; to add or drop copies, edit {}",
                   folder.dir(), stored.cluster.replicas, wanted.cluster.replicas,
                   folder.config_path());
  }
  if (wanted.cluster.partitions != stored.cluster.partitions) {
    return refusal("the cluster in {} was formed with partitions = {}, which cannot become {}; {}",
                   folder.dir(), stored.cluster.partitions, wanted.cluster.partitions,
                   kRebuildMend);
  }
  if (wanted.cluster.etcd.empty() != stored.cluster.etcd.empty() ||
      wanted.cluster.etcd_prefix != stored.cluster.etcd_prefix) {
    return refusal("the cluster in {} cannot move its metadata by changing etcd or etcd_prefix; {}",
                   folder.dir(), kRebuildMend);
  }
  if (const auto problem = find_problem(wanted)) {
    return Error{ErrorCode::kInvalidArgument, problem->message};
  }
  return wanted;
}

Result<void> check_ports(const Daemon& daemon) {
  for (const std::string& address : daemon.addresses()) {
    const Result<void> free = check_can_listen(address);
    if (free.ok()) continue;
    return refusal("cannot start {}: {}; stop what has it, or choose other ports ({})",
                   daemon.name(), free.error().message,
                   "--port for a new cluster, cluster.toml for one that exists");
  }
  return {};
}

// Starts the daemons that are not running, and fails if one that it started has died. Callers
// repeat it, because a daemon that held its lock a moment ago may only have been slow to exit.
Result<void> keep_running(std::span<Daemon> daemons) {
  for (Daemon& daemon : daemons) {
    TACTUS_TRY(daemon.check_alive());
    if (daemon.started_here() || daemon.pid()) continue;
    TACTUS_TRY(daemon.start());
  }
  return {};
}

bool is_one_of(uint32_t pid, std::span<const Daemon> daemons) {
  return std::any_of(daemons.begin(), daemons.end(),
                     [pid](const Daemon& daemon) { return daemon.pid() == pid; });
}

std::string why_not_ours(const Result<ClusterStatus>& status, std::span<const Daemon> ours) {
  if (!status.ok()) return status.error().message;
  for (const CoordinatorStatus& one : status->coordinators) {
    if (is_one_of(one.pid, ours)) return "";
  }
  return "this folder's coordinator has not answered yet";
}

// Says which node has yet to join, or returns "". It compares pids, because the coordinator may
// still be showing a node's previous process.
std::string why_not_joined(const ClusterStatus& status, const Settings& settings,
                           std::span<const Daemon> nodes) {
  for (size_t i = 0; i < nodes.size(); ++i) {
    const NodeStatus* node = find_node(status, raw(settings.nodes[i].id));
    if (node == nullptr) return nodes[i].name() + " is not a member; see 'tactus node add'";
    if (nodes[i].pid() != node->pid) return nodes[i].name() + " has not joined yet";
  }
  return "";
}

}  // namespace

Result<void> start_cluster(const ClusterFolder& folder, Duration wait_limit,
                           const StartGoal& goal) {
  TACTUS_TRY_ASSIGN(const Settings settings, folder.load());
  std::vector<Daemon> daemons = folder.daemons(settings);
  for (const Daemon& daemon : daemons) {
    if (!daemon.pid()) TACTUS_TRY(check_ports(daemon));
  }
  const std::string& credentials = settings.cluster.credentials;
  if (std::error_code absent;
      credentials == folder.dir() + "/" + own_credentials() && !fs::exists(credentials, absent)) {
    TACTUS_TRY(init_credentials(fs::path(credentials).parent_path(), machines_of(settings),
                                kDefaultCredentialDays));
  }
  const std::span coordinators = std::span(daemons).first(settings.coordinators.size());
  const std::span nodes = std::span(daemons).subspan(settings.coordinators.size());
  TACTUS_TRY(keep_running(coordinators));
  TACTUS_TRY_ASSIGN(Client client, Client::connect({.cluster = cluster_address(settings),
                                                    .timeout = 1s,
                                                    .credentials = credentials}));

  // Start no node until the coordinator that answers is known to be this folder's. Otherwise a node
  // could join another cluster on the same port.
  TACTUS_TRY(wait_for(client, wait_limit, [&](const auto& status) -> Result<std::string> {
    TACTUS_TRY(keep_running(coordinators));
    return why_not_ours(status, coordinators);
  }));
  DeadEndWatch dead_end;
  return wait_for(client, wait_limit, [&](const auto& status) -> Result<std::string> {
    TACTUS_TRY(keep_running(daemons));
    std::string problem = why_unhealthy(status);
    if (!status.ok() || !status->leader) return problem;
    if (const std::string absent = why_not_joined(*status, settings, nodes); !absent.empty())
      return problem.empty() ? absent : problem;
    TACTUS_TRY(dead_end.check(*status));
    return goal(client, *status);
  });
}

namespace {

Result<void> start_until_healthy(const ClusterFolder& folder, Duration wait_limit) {
  return start_cluster(folder, wait_limit, [](Client& /*client*/, const ClusterStatus& status) {
    return why_unhealthy(status);
  });
}

// Starts a new cluster. If that fails, it removes all that it made except the logs, so that other
// flags can be tried.
Result<void> start_new(const ClusterFolder& folder, const Settings& plan, Duration wait_limit) {
  std::vector<fs::path> made = {folder.config_path()};
  std::error_code ignored;
  const auto will_make = [&](const std::string& data_dir) {
    const fs::path path = fs::path(folder.dir()) / data_dir;
    if (!fs::exists(fs::symlink_status(path, ignored))) made.push_back(path);
  };
  will_make(plan.coordinators.front().data_dir);
  for (const NodeSettings& node : plan.nodes) will_make(node.data_dir);

  TACTUS_TRY(folder.write(format_commented_settings(plan)));
  Result<void> started = start_until_healthy(folder, wait_limit);
  if (started.ok()) return {};
  TACTUS_TRY(stop_daemons(Daemon::ever_started(folder.dir())));
  for (const fs::path& path : made) fs::remove_all(path, ignored);
  return started;
}

// Puts the old settings back if the cluster does not start with the new ones.
Result<void> start_changed(const ClusterFolder& folder, const Settings& stored,
                           const Settings& wanted, Duration wait_limit) {
  const std::vector<Daemon> daemons = folder.daemons(stored);
  for (const Daemon& daemon : daemons) {
    if (!daemon.pid()) continue;
    return refusal("{0} is running with other settings; run 'tactus down --dir {1}' first",
                   daemon.name(), folder.dir());
  }
  TACTUS_TRY_ASSIGN(const std::string old_text, read_text_file(folder.config_path()));
  TACTUS_TRY(folder.change(stored, wanted));
  Result<void> started = start_until_healthy(folder, wait_limit);
  if (started.ok()) return {};
  TACTUS_TRY(stop_daemons(daemons));
  TACTUS_TRY(folder.write(old_text));
  return started;
}

// Turns any error into kUnavailable, so that a problem with the host or with a stored file is not
// reported as wrong usage.
template <typename T>
Result<T> as_failure(Result<T> result) {
  if (result.ok()) return result;
  return Error{ErrorCode::kUnavailable, result.error().message};
}

Result<void> start(const ClusterFolder& folder, const UpRequest& request) {
  if (!folder.has_config()) {
    TACTUS_TRY_ASSIGN(const Settings plan, plan_new_cluster(request));
    for (const Daemon& daemon : Daemon::ever_started(folder.dir())) {
      if (!daemon.pid()) continue;
      return refusal("{} is gone, but {} still runs; put it back, or run 'tactus down'",
                     folder.config_path(), daemon.name());
    }
    return as_failure(start_new(folder, plan, request.wait_limit));
  }
  TACTUS_TRY_ASSIGN(const Settings stored, as_failure(folder.load()));
  TACTUS_TRY_ASSIGN(const Settings wanted, plan_change(folder, stored, request));
  if (format_settings(wanted) == format_settings(stored)) {
    return as_failure(start_until_healthy(folder, request.wait_limit));
  }
  return as_failure(start_changed(folder, stored, wanted, request.wait_limit));
}

// Quotes a word, if necessary, for a shell command that the user may paste.
std::string for_sh(std::string_view word) {
  const auto is_plain = [](unsigned char letter) {
    return std::isalnum(letter) != 0 ||
           std::string_view("/.,:_-").find(static_cast<char>(letter)) != std::string_view::npos;
  };
  if (std::ranges::all_of(word, is_plain)) return std::string(word);
  std::string quoted = "'";
  for (const char letter : word) quoted += letter == '\'' ? R"('\'')" : std::string(1, letter);
  return quoted + "'";
}

std::string describe_running(const ClusterFolder& folder, const Settings& settings) {
  const size_t nodes = settings.nodes.size();
  std::string text =
      fmt::format("The cluster at {} is healthy, with {} node{}. Its logs are in {}/logs.\n",
                  cluster_address(settings), nodes, nodes == 1 ? "" : "s", folder.dir());
  const std::string& credentials = settings.cluster.credentials;
  if (const std::string& page = settings.coordinators.front().http_address; !page.empty()) {
    text += fmt::format("Watch it at {}://{}/\n", credentials.empty() ? "http" : "https", page);
  }
  std::string variables;
  const std::string address = cluster_address(settings);
  if (address != fmt::format("127.0.0.1:{}", kDefaultPort)) {
    variables += " TACTUS_CLUSTER=" + for_sh(address);
  }
  if (credentials == folder.dir() + "/" + own_credentials()) {
    variables += " TACTUS_CREDENTIALS=" +
                 for_sh(fmt::format("{}/{}/admin.pem", folder.dir(), kCredentialsFolder));
  }
  if (!variables.empty()) text += "Clients reach it after: export" + variables + "\n";
  return text;
}

// Warns if a program or plugin has changed on disk. Whoever has just rebuilt a plugin would
// otherwise take "healthy" to mean that the new one is loaded.
void warn_of_outdated_code(const ClusterFolder& folder, const Settings& settings) {
  std::set<std::string> files;
  for (const Daemon& daemon : folder.daemons(settings)) files.merge(daemon.outdated_code());
  if (files.empty()) return;
  for (const std::string& file : files) {
    fmt::print(stderr, "warning: {} has changed, and the cluster still runs the old one\n", file);
  }
  fmt::print(stderr, "To load what is new, run 'tactus down --dir {}' first.\n", folder.dir());
}

}  // namespace

Result<std::string> bring_up(const UpRequest& request) {
  // A wrong request should not leave even a folder behind.
  if (std::error_code absent; !fs::exists(request.dir, absent)) {
    TACTUS_TRY(plan_new_cluster(request));
  }
  TACTUS_TRY_ASSIGN(const ClusterFolder folder, ClusterFolder::open(request.dir, true));
  TACTUS_TRY(start(folder, request));
  TACTUS_TRY_ASSIGN(const Settings settings, as_failure(folder.load()));
  warn_of_outdated_code(folder, settings);
  return describe_running(folder, settings);
}

Result<std::string> bring_down(const std::string& dir) {
  TACTUS_TRY_ASSIGN(const ClusterFolder folder, ClusterFolder::open(dir, false));
  // A broken cluster.toml must not keep anybody from stopping the cluster.
  std::vector<Daemon> daemons = Daemon::ever_started(folder.dir());
  if (const Result<Settings> settings = folder.load(); settings.ok()) {
    for (Daemon& daemon : folder.daemons(*settings)) daemons.push_back(std::move(daemon));
  }
  TACTUS_TRY_ASSIGN(const size_t stopped, stop_daemons(daemons));
  if (stopped == 0) return fmt::format("Nothing was running in {}.\n", folder.dir());
  return fmt::format("The cluster has stopped. Its data stays in {}.\n", folder.dir());
}

}  // namespace tactus::cli
