#include "client/cli/doctor.h"

#include <cpuid.h>
#include <fcntl.h>
#include <linux/magic.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <set>

#include "client/cli/cluster_folder.h"
#include "client/cli/up.h"
#include "common/config/load.h"
#include "common/config/memory_limit.h"
#include "common/config/suggest.h"
#include "common/config/text_file.h"
#include "common/config/units.h"
#include "common/rpc/gatekeeper.h"

namespace tactus::cli {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;
using enum Verdict;

using Findings = std::vector<Finding>;

// Returns the text of a file in /proc or /sys, or "" if the kernel has no such file.
std::string kernel_value(const std::string& path) {
  const Result<std::string> text = read_text_file(path);
  return text.ok() ? std::string(trim(*text)) : "";
}

std::set<fs::path> entries_of(const fs::path& folder) {
  std::error_code none;
  return {fs::directory_iterator(folder, none), fs::directory_iterator()};
}

Finding examine_cores(const DoctorRequest& request, size_t nodes) {
  cpu_set_t allowed;
  const size_t cores =
      sched_getaffinity(0, sizeof allowed, &allowed) == 0 ? CPU_COUNT(&allowed) : 1;
  const size_t workers = nodes * request.cluster.workers;
  const std::string fact = fmt::format("{} for {} worker(s)", cores, workers);
  if (workers < cores) return {kOk, "cores", fact};
  return {kWarning, "cores", fact, "for full speed give each worker a core, and keep one spare"};
}

Finding examine_rtm(const ClusterSettings& cluster) {
  constexpr unsigned kAlwaysAbort = 1U << 11;
  unsigned eax = 0, ebx = 0, ecx = 0, edx = 0;
  __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx);
  if ((ebx & bit_RTM) != 0 && (edx & kAlwaysAbort) == 0) return {kOk, "RTM", "the CPU has it"};
  return {cluster.protocol == ProtocolKind::kDrtm && cluster.rtm ? kWarning : kNote, "RTM",
          "absent or switched off, so DrTM uses its software region",
          "on an Intel CPU with TSX, boot with tsx=on; no other protocol needs it"};
}

// An arena is shared memory on the shm fabric, and the kernel has a separate switch for that.
Finding examine_huge_pages(const ClusterSettings& cluster) {
  const bool shared = cluster.fabric == FabricKind::kShm;
  const std::string path =
      std::string("/sys/kernel/mm/transparent_hugepage/") + (shared ? "shmem_enabled" : "enabled");
  const std::string modes = kernel_value(path);
  const size_t open = modes.find('[');
  if (open == std::string::npos) {
    return {kWarning, "huge pages", "this kernel has no transparent huge pages",
            "large tables are faster on a kernel with CONFIG_TRANSPARENT_HUGEPAGE"};
  }
  const std::string mode = modes.substr(open + 1, modes.find(']') - open - 1);
  const std::string fact = fmt::format("{}, for {} memory", mode, shared ? "shared" : "private");
  if (mode != "never" && mode != "deny") return {kOk, "huge pages", fact};
  return {kWarning, "huge pages", fact,
          fmt::format("large tables are faster after: echo {} > {}", shared ? "advise" : "madvise",
                      path)};
}

Finding examine_clock() {
  const std::string folder = "/sys/devices/system/clocksource/clocksource0/";
  const std::string source = kernel_value(folder + "current_clocksource");
  if (source == "tsc" || source == "kvm-clock" || source.starts_with("hyperv_clocksource_tsc")) {
    return {kOk, "clock source", source};
  }
  return {
      kWarning, "clock source",
      source.empty() ? "unknown" : source + ", which takes a system call to read",
      fmt::format("if available_clocksource lists it: echo tsc > {}current_clocksource", folder)};
}

// Only the hard limit matters, because a daemon raises its soft limits to the hard ones.
rlim_t hard_limit(int resource) {
  rlimit limit{};
  getrlimit(static_cast<__rlimit_resource>(resource), &limit);
  return limit.rlim_max;
}

Finding examine_open_files() {
  const rlim_t limit = hard_limit(RLIMIT_NOFILE);
  const std::string fact = limit == RLIM_INFINITY ? "no limit" : fmt::format("up to {}", limit);
  if (limit >= 4096) return {kOk, "open files", fact};
  return {kWarning, "open files", fact, "each client takes one; set LimitNOFILE=65536"};
}

Finding examine_rdma_port(const fs::path& port, const std::string& name) {
  const std::string state = kernel_value(port / "state");
  if (!state.ends_with(" ACTIVE")) {
    return {kNote, "RDMA", fmt::format("{} is not active ({})", name, state),
            "check the cable, the network interface, and on InfiniBand the subnet manager"};
  }
  std::vector<std::string> gids;
  for (const fs::path& entry : entries_of(port / "gids")) {
    const std::string gid = kernel_value(entry);
    // An unused entry is all zeros, but for the subnet prefix in its first half.
    if (gid.find_first_not_of("0:", gid.size() / 2) == std::string::npos) continue;
    const std::string type = kernel_value(port / "gid_attrs" / "types" / entry.filename());
    gids.push_back(fmt::format("{} = {} {}", entry.filename().string(), gid, type));
  }
  if (gids.empty()) {
    return {kNote, "RDMA", name + " is active, but has no GID",
            "give its network interface an IP address"};
  }
  return {kOk, "RDMA",
          fmt::format("{} is active on {}; GIDs: {}", name, kernel_value(port / "link_layer"),
                      join(gids, ", "))};
}

// The median of a few appends, each synced as the log is.
Result<Duration> measure_sync(const std::string& folder) {
  std::string path = folder + "/.tactus-doctor-XXXXXX";
  const FileDescriptor file(mkostemp(path.data(), O_CLOEXEC));
  if (!file) return io_error("write in", folder);
  unlink(path.c_str());
  const std::string page(4096, 'x');
  std::vector<Duration> times(15);
  for (Duration& time : times) {
    const Instant start = host_clock().now();
    if (write(file.get(), page.data(), page.size()) < 0 || fdatasync(file.get()) != 0) {
      return io_error("write and sync in", folder);
    }
    time = host_clock().now() - start;
  }
  std::sort(times.begin(), times.end());
  return times[times.size() / 2];
}

Finding examine_sync(const std::string& folder, bool in_memory) {
  const Result<Duration> time = measure_sync(folder);
  if (!time.ok()) {
    return {kFailure, "sync time", time.error().message,
            "choose a data_dir that the node's user can write to"};
  }
  if (in_memory) {
    return {kWarning, "sync time", folder + " is in memory, so a reboot loses its data",
            "put data_dir on a disk"};
  }
  const std::string fact =
      fmt::format("{:.2f} ms in {}", static_cast<double>(time->count()) / 1e6, folder);
  if (*time <= 5ms) return {kOk, "sync time", fact};
  return {kWarning, "sync time", fact, "every commit waits for a sync; put data_dir on an SSD"};
}

bool on_one_disk(const std::string& first, const std::string& second) {
  struct stat one{};
  struct stat other{};
  return stat(first.c_str(), &one) == 0 && stat(second.c_str(), &other) == 0 &&
         one.st_dev == other.st_dev;
}

// `nodes` is how many keep their data on this folder's disk.
void examine_disk(uint64_t memory_limit, const std::string& folder, size_t nodes,
                  Findings& findings) {
  struct statfs disk{};
  if (statfs(folder.c_str(), &disk) != 0) {
    findings.push_back({kFailure, "disk space", io_error("examine", folder).message,
                        "choose a data_dir that the node's user can reach"});
    return;
  }
  const uint64_t free = disk.f_bavail * disk.f_frsize;
  // A full node needs room for a checkpoint, the one that replaces it, and the log between them.
  const uint64_t wanted = 3 * nodes * memory_limit;
  Finding space{kOk, "disk space", fmt::format("{} free in {}", approximate_size(free), folder)};
  if (free < wanted) {
    space.verdict = free < (uint64_t{64} << 20) ? kFailure : kWarning;
    space.mend =
        fmt::format("{} full node(s) on this disk need about {}; make room, or lower memory_limit",
                    nodes, approximate_size(wanted));
  }
  findings.push_back(space);
  findings.push_back(
      examine_sync(folder, disk.f_type == TMPFS_MAGIC || disk.f_type == RAMFS_MAGIC));
}

std::string nearest_existing(const std::string& data_dir) {
  std::error_code absent;
  fs::path path = fs::absolute(data_dir, absent);
  while (path.has_relative_path() && !fs::exists(path, absent)) path = path.parent_path();
  return path;
}

bool is_elsewhere(const std::string& address) {
  const Result<void> listen = check_can_listen(address);
  return !listen.ok() && listen.error().code == ErrorCode::kNotFound;
}

void examine_ports(const std::vector<std::string>& addresses, const std::set<std::string>& own,
                   Findings& findings) {
  std::vector<std::string> free;
  std::vector<std::string> served;
  std::vector<std::string> busy;
  for (const std::string& address : addresses) {
    const Result<void> listen = check_can_listen(address);
    if (listen.ok()) {
      free.push_back(address);
    } else if (listen.error().code == ErrorCode::kUnavailable) {
      (own.contains(address) ? served : busy).push_back(address);
    } else {
      findings.push_back(
          {kFailure, "ports", listen.error().message, "correct the address in cluster.toml"});
    }
  }
  if (!free.empty()) findings.push_back({kOk, "ports", "free: " + join(free, " ")});
  if (!served.empty()) findings.push_back({kOk, "ports", "this cluster's: " + join(served, " ")});
  if (busy.empty()) return;
  findings.push_back({kWarning, "ports", "in use: " + join(busy, " "),
                      "unless this cluster is running, find the user with 'ss -ltnp' and stop it, "
                      "or choose other ports"});
}

// Loads the credentials as the daemons would. `addresses` are those that they serve with TLS.
Finding examine_credentials(const ClusterSettings& cluster,
                            std::span<const std::string> addresses) {
  const Result<Gatekeeper> loaded =
      Gatekeeper::load(cluster.credentials, cluster.revoked_credentials, addresses);
  if (!loaded.ok()) {
    return {kFailure, "credentials", loaded.error().message,
            "put this host's daemon-HOST.pem there, readable by the daemons' user"};
  }
  const std::chrono::sys_seconds expires = loaded->credentials().facts.expires;
  const std::string fact = fmt::format("{}, until {}", cluster.credentials, format_utc(expires));
  const auto now = std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
  if (expires - now > std::chrono::days(30)) return {kOk, "credentials", fact};
  return {kWarning, "credentials", fact, "renew them with 'tactus credentials issue'"};
}

Finding examine_plugin(const std::string& path) {
  if (access(path.c_str(), R_OK) == 0) return {kOk, "plugins", path};
  return {kFailure, "plugins", io_error("read", path).message,
          "copy it to this host, readable by the node's user"};
}

std::set<std::string> addresses_being_served(const std::string& config, const Settings& settings) {
  std::error_code unknown;
  std::set<std::string> addresses;
  for (const Daemon& daemon : daemons_in(fs::absolute(config, unknown).parent_path(), settings)) {
    if (daemon.pid()) addresses.insert(daemon.addresses().begin(), daemon.addresses().end());
  }
  return addresses;
}

}  // namespace

std::vector<Finding> examine_rdma(const std::string& devices, bool needed) {
  Findings findings;
  for (const fs::path& device : entries_of(devices)) {
    for (const fs::path& port : entries_of(device / "ports")) {
      const std::string name =
          fmt::format("{} port {}", device.filename().string(), port.filename().string());
      findings.push_back(examine_rdma_port(port, name));
    }
  }
  if (findings.empty()) {
    findings.push_back({kNote, "RDMA", "no device; only the rdma fabric needs one",
                        "load the card's driver and install rdma-core, or use the tcp fabric"});
  }
  const auto usable = [](const Finding& finding) { return finding.verdict == kOk; };
  if (needed && std::none_of(findings.begin(), findings.end(), usable)) {
    for (Finding& finding : findings) finding.verdict = kFailure;
  }
  return findings;
}

Finding examine_memory(const HostMemory& host, unsigned nodes, uint64_t limit) {
  const std::string fact =
      fmt::format("{}{} for {} node(s) with a memory_limit of {}, which may take {}",
                  approximate_size(host.usable()),
                  host.control_group < host.installed ? " in this control group" : "", nodes,
                  approximate_size(limit), approximate_size(nodes * resident_bound(limit)));
  if (nodes * resident_bound(limit) <= host.usable()) return {kOk, "memory", fact};
  if (nodes * resident_bound(kLeastMemoryLimit) > host.usable()) {
    return {kWarning, "memory", fact, "add memory, or run fewer nodes here"};
  }
  return {kWarning, "memory", fact,
          fmt::format("set memory_limit to \"auto\", or to {} or less, so that writes are refused "
                      "before the kernel kills a node",
                      format_size(largest_fitting_limit(host, nodes)))};
}

Finding examine_memlock(const HostMemory& host, const Settings& settings, uint64_t limit) {
  if (host.lockable == kNoMemoryLimit) return {kOk, "memlock", "no limit applies"};
  const uint64_t needed = pinned_bytes(limit, settings);
  if (host.lockable >= needed) return {kOk, "memlock", approximate_size(host.lockable)};
  return {settings.cluster.fabric == FabricKind::kRdma ? kFailure : kNote, "memlock",
          fmt::format("{}; the rdma fabric pins about {}", approximate_size(host.lockable),
                      approximate_size(needed)),
          "for rdma, set LimitMEMLOCK=infinity in the systemd unit, or memlock in limits.conf"};
}

std::vector<Finding> examine_host(const DoctorRequest& request) {
  const ClusterSettings& cluster = request.cluster;
  std::vector<std::string> addresses;
  std::vector<std::string> fabric_addresses;
  std::vector<std::string> folders;  // One for each node.
  for (const CoordinatorSettings& coordinator : request.coordinators) {
    if (is_elsewhere(coordinator.address)) continue;
    addresses.insert(addresses.end(), {coordinator.address, coordinator.http_address});
  }
  for (const NodeSettings& node : request.nodes) {
    if (!request.must_be_here && is_elsewhere(node.address)) continue;
    addresses.insert(addresses.end(), {node.address, node.http_address});
    if (cluster.fabric == FabricKind::kTcp) fabric_addresses.push_back(node.fabric_address);
    folders.push_back(nearest_existing(node.data_dir));
  }
  std::erase(addresses, "");
  const size_t nodes = folders.size();
  if (nodes == 0) {
    return {{kFailure, "ports", "no node in the settings has an address of this host",
             "run this on a node's host, or correct the addresses"}};
  }
  const HostMemory host = read_host_memory();
  const Settings settings{.cluster = cluster, .nodes = request.all_nodes};
  const unsigned sharers =
      nodes_on_this_host(settings, request.must_be_here ? request.nodes.front().id : NodeId{});
  const uint64_t limit = memory_limit_in_force(settings, host, sharers);
  Findings findings = {examine_cores(request, nodes),
                       examine_memory(host, sharers, limit),
                       examine_huge_pages(cluster),
                       examine_rtm(cluster),
                       examine_clock(),
                       examine_open_files(),
                       examine_memlock(host, settings, limit)};
  for (Finding& rdma : examine_rdma("/sys/class/infiniband", cluster.fabric == FabricKind::kRdma)) {
    findings.push_back(std::move(rdma));
  }
  if (!cluster.credentials.empty()) findings.push_back(examine_credentials(cluster, addresses));
  for (const std::string& plugin : cluster.plugins) findings.push_back(examine_plugin(plugin));
  addresses.insert(addresses.end(), fabric_addresses.begin(), fabric_addresses.end());
  examine_ports(addresses, request.own_addresses, findings);
  for (const std::string& folder : std::set(folders.begin(), folders.end())) {
    const auto shares = [&folder](const std::string& other) { return on_one_disk(folder, other); };
    examine_disk(limit, folder, std::ranges::count_if(folders, shares), findings);
  }
  return findings;
}

Result<DoctorRequest> plan_examination(const std::string& config, unsigned node) {
  Settings settings{.coordinators = {{fmt::format("127.0.0.1:{}", kDefaultPort)}}};
  std::set<std::string> own;
  if (config.empty()) {
    TACTUS_TRY_ASSIGN(settings.nodes.emplace_back(), plan_local_node(settings, 1));
  } else {
    TACTUS_TRY_ASSIGN(settings, load_settings(config));
    own = addresses_being_served(config, settings);
  }
  DoctorRequest request{.cluster = settings.cluster,
                        .nodes = settings.nodes,
                        .all_nodes = settings.nodes,
                        .must_be_here = node != 0,
                        .own_addresses = std::move(own)};
  if (node == 0) {
    request.coordinators = settings.coordinators;
    return request;
  }
  std::erase_if(request.nodes, [node](const NodeSettings& one) { return raw(one.id) != node; });
  if (!request.nodes.empty()) return request;
  return Error{ErrorCode::kInvalidArgument, fmt::format("there is no [[node]] with id = {}", node)};
}

bool is_fit(const std::vector<Finding>& findings) {
  return std::none_of(findings.begin(), findings.end(),
                      [](const Finding& finding) { return finding.verdict == kFailure; });
}

std::string format_findings(const std::vector<Finding>& findings) {
  constexpr std::string_view kLabels[] = {"ok", "note", "warning", "FAILED"};
  std::string text;
  for (const Finding& finding : findings) {
    text +=
        fmt::format("{:9}{:14}{}\n", kLabels[raw(finding.verdict)], finding.subject, finding.fact);
    if (!finding.mend.empty()) text += fmt::format("{:23}mend: {}\n", "", finding.mend);
  }
  return text +
         fmt::format("\nThis host is {}fit to run a node.\n", is_fit(findings) ? "" : "not ");
}

}  // namespace tactus::cli
