#include "common/config/schema.h"

#include <algorithm>
#include <climits>

#include "common/config/memory_limit.h"
#include "common/config/suggest.h"
#include "common/config/text_file.h"
#include "common/config/units.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kMiB = uint64_t{1} << 20;
constexpr uint64_t kTiB = uint64_t{1} << 40;

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

std::string toml_string(std::string_view text) {
  std::string quoted = "\"";
  for (const char letter : text) {
    if (letter == '"' || letter == '\\') quoted += '\\';
    const bool control = static_cast<unsigned char>(letter) < ' ' || letter == '\x7f';
    quoted += control ? fmt::format("\\u{:04x}", int{letter}) : std::string(1, letter);
  }
  return quoted + '"';
}

template <typename T>
Setting integer(std::string key, T& value, int64_t least, int64_t most, std::string_view help) {
  const auto parse = [&value, least, most](std::string_view text) -> Result<void> {
    TACTUS_TRY_ASSIGN(const int64_t number, parse_integer(text, least, most));
    value = static_cast<T>(number);
    return {};
  };
  return {std::move(key), help, parse,
          [&value] { return std::to_string(static_cast<int64_t>(value)); }};
}

Setting boolean(std::string key, bool& value, std::string_view help) {
  const auto parse = [&value](std::string_view text) -> Result<void> {
    if (text != "true" && text != "false") return invalid(quote(text) + " is not true or false");
    value = text == "true";
    return {};
  };
  return {std::move(key), help, parse, [&value] { return value ? "true" : "false"; }};
}

// `names` are in the enum's order.
template <typename Enum>
Setting choice(std::string key, Enum& value, const std::vector<std::string>& names,
               std::string_view help) {
  const auto parse = [&value, names](std::string_view text) -> Result<void> {
    TACTUS_TRY_ASSIGN(const size_t place, parse_choice(text, names));
    value = static_cast<Enum>(place);
    return {};
  };
  return {std::move(key), help, parse, [&value, names] { return toml_string(names[raw(value)]); }};
}

Setting duration(std::string key, Duration& value, Duration least, Duration most,
                 std::string_view help) {
  const auto parse = [&value, least, most](std::string_view text) -> Result<void> {
    TACTUS_TRY_ASSIGN(value, parse_duration(text));
    if (value >= least && value <= most) return {};
    return invalid(fmt::format("{} is not from {} to {}", quote(text), format_duration(least),
                               format_duration(most)));
  };
  return {std::move(key), help, parse, [&value] { return toml_string(format_duration(value)); }};
}

// A size in bytes. With `has_auto` it may also be "auto", which is stored as zero.
Setting size(std::string key, uint64_t& value, uint64_t least, uint64_t most, bool has_auto,
             std::string_view help) {
  const auto parse = [&value, least, most, has_auto](std::string_view text) -> Result<void> {
    if (has_auto && text == "auto") {
      value = 0;
      return {};
    }
    TACTUS_TRY_ASSIGN(value, parse_size(text));
    if (value >= least && value <= most) return {};
    return invalid(
        fmt::format("{} is not from {} to {}", quote(text), format_size(least), format_size(most)));
  };
  return {std::move(key), help, parse,
          [&value] { return toml_string(value == 0 ? "auto" : format_size(value)); }};
}

using TextCheck = Result<void> (*)(std::string_view);

Result<void> any_text(std::string_view text) {
  if (is_utf8(text) && text.find('\0') == std::string_view::npos) return {};
  return invalid(quote(text) + " is not text in UTF-8");
}

Result<void> some_text(std::string_view text) {
  return text.empty() ? invalid("the value is empty") : any_text(text);
}

Result<void> an_address(std::string_view text) {
  TACTUS_TRY(parse_address(text));
  return {};
}

Result<void> an_address_or_none(std::string_view text) {
  return text.empty() ? Result<void>() : an_address(text);
}

Result<void> a_serial(std::string_view text) {
  if (!text.empty() && text.find_first_not_of("0123456789abcdefABCDEF:") == text.npos) return {};
  return invalid(quote(text) + " is not a serial number, as 'tactus credentials show' prints it");
}

Setting words(std::string key, std::string& value, TextCheck check, std::string_view help) {
  const auto parse = [&value, check](std::string_view text) {
    value = text;
    return check(text);
  };
  return {std::move(key), help, parse, [&value] { return toml_string(value); }};
}

Setting list(std::string key, std::vector<std::string>& values, TextCheck check,
             std::string_view help) {
  const auto parse = [&values, check](std::string_view text) {
    values.emplace_back(text);
    return check(text);
  };
  const auto print = [&values] {
    std::vector<std::string> items = values;
    for (std::string& item : items) item = toml_string(item);
    return "[" + join(items, ", ") + "]";
  };
  return {std::move(key), help, parse, print, &values};
}

// Formats one [[name]] table, leaving out the keys that have their defaults.
template <typename Table>
std::string format_table(std::string_view name, Table table) {
  Table blank;
  const std::vector<Setting> defaults = settings_of(blank);
  const std::vector<Setting> settings = settings_of(table);
  std::string text = fmt::format("\n[[{}]]\n", name);
  for (size_t i = 0; i < settings.size(); ++i) {
    const std::string value = settings[i].print();
    if (value != defaults[i].print()) text += fmt::format("{} = {}\n", settings[i].key, value);
  }
  return text;
}

std::string format_daemons(const Settings& settings) {
  std::string text;
  for (const CoordinatorSettings& one : settings.coordinators) {
    text += format_table("coordinator", one);
  }
  for (const NodeSettings& node : settings.nodes) text += format_node(node);
  return text;
}

}  // namespace

std::vector<Setting> settings_of(ClusterSettings& cluster) {
  return {
      choice("protocol", cluster.protocol, {kProtocolNames.begin(), kProtocolNames.end()},
             "Concurrency control: pt-occ, lt-occ, drtm, 2pl or to."),
      choice("fabric", cluster.fabric, {"shm", "tcp", "rdma"},
             "How nodes reach each other: shm (one host), tcp or rdma."),
      integer("workers", cluster.workers, 1, kMaxWorkers, "Worker threads in each node."),
      integer("replicas", cluster.replicas, 1, kMaxNodeId,
              "Copies of each partition, counting the primary."),
      integer("partitions", cluster.partitions, 1, kMaxPartitions,
              "The pieces that tables are cut into. Fixed at the first start."),
      choice("replication", cluster.replication, {"operations", "values"},
             "What backups and logs get when part of a row changes: operations or values."),
      boolean("backup_reads", cluster.backup_reads,
              "Read a remote row from a backup on the same node, where there is one."),
      choice("cache", cluster.cache, {kCacheNames.begin(), kCacheNames.end()},
             "The cache of remote rows, for pt-occ and 2pl: off, page, record or retained."),
      size("cache_size", cluster.cache_size, kMiB / 16, kTiB, false,
           "Memory for cached rows in each node, beside memory_limit."),
      duration("cache_lease", cluster.cache_lease, 1ms, 10s,
               "How long a writer waits for a silent node that retains its page."),
      integer("fibers", cluster.fibers, 1, 1024, "Transactions that one worker may have running."),
      duration("epoch_min", cluster.epoch_min, 0s, 10s, "An epoch stays open at least this long."),
      duration("epoch_max", cluster.epoch_max, 10us, 10s,
               "A busy worker lets a reply wait this long before it asks to close the epoch."),
      duration("snapshot_max_age", cluster.snapshot_max_age, 100ms, 24h,
               "A transaction whose snapshot is older fails with too_old."),
      duration("slow_call", cluster.slow_call, 0s, 24h,
               "A node logs a call that takes longer; 0 logs none."),
      duration("client_expiry", cluster.client_expiry, 1s, 24h,
               "How long a call's outcome is remembered for a retry."),
      duration("procedure_time_limit", cluster.procedure_time_limit, 100ms, 24h,
               "A procedure that computes longer without using its Context is disabled."),
      duration("lease", cluster.lease, 10us, 1s, "The length of a DrTM read lease."),
      boolean("rtm", cluster.rtm, "Use RTM for DrTM's region where the CPU has it."),
      duration("heartbeat", cluster.heartbeat, 1ms, 1min,
               "The time between a coordinator's and a node's signs of life."),
      duration("failure_timeout", cluster.failure_timeout, 10ms, 1h,
               "A node that is silent for this long is evicted."),
      duration("startup_grace", cluster.startup_grace, 0s, 1h,
               "How long a new coordinator waits for all members before going on without some."),
      size("memory_limit", cluster.memory_limit, kLeastMemoryLimit, kMostMemoryLimit, true,
           "Memory for data in each node; auto shares the host between its nodes."),
      size("checkpoint_log_bytes", cluster.checkpoint_log_bytes, kMiB / 16, kTiB, false,
           "The least log that starts a checkpoint."),
      list("plugins", cluster.plugins, some_text,
           "Files or folders of stored procedures, beside those installed with Tactus."),
      list("etcd", cluster.etcd, an_address,
           "HOST:PORT of each etcd server. With none, one coordinator keeps the metadata itself."),
      words("etcd_prefix", cluster.etcd_prefix, some_text,
            "Where this cluster's keys are in etcd."),
      choice("log_level", cluster.log_level, {"debug", "info", "warning", "error", "off"},
             "The least that daemons log: debug, info, warning, error or off."),
      words("credentials", cluster.credentials, any_text,
            "This host's file from 'tactus credentials'. With one, every port requires TLS."),
      list("revoked_credentials", cluster.revoked_credentials, a_serial,
           "The serial numbers of credentials that are no longer accepted."),
      words("etcd_credentials", cluster.etcd_credentials, any_text,
            "A PEM file for TLS to etcd: its authority, and any key and certificate to show it."),
      boolean("allow_insecure_network", cluster.allow_insecure_network,
              "Permit addresses beyond loopback without credentials, open to all who reach them."),
      choice("rdma_atomics", cluster.rdma_atomics, {"auto", "mixed", "owner", "nic"},
             "Who may compare-and-swap a node's memory over rdma: auto, mixed, owner or nic."),
      integer("rdma_traffic_class", cluster.rdma_traffic_class, 0, 255,
              "The traffic class of rdma packets; on RoCE v2, four times their DSCP."),
      integer("rdma_service_level", cluster.rdma_service_level, 0, 15,
              "The service level of rdma packets; on RoCE, their VLAN priority."),
  };
}

std::vector<Setting> settings_of(CoordinatorSettings& coordinator) {
  return {
      words("address", coordinator.address, an_address, "HOST:PORT, for nodes and clients."),
      words("data_dir", coordinator.data_dir, some_text, "Its metadata, unless etcd is set."),
      words("http_address", coordinator.http_address, an_address_or_none,
            "HOST:PORT, for metrics and the live page."),
  };
}

std::vector<Setting> settings_of(NodeSettings& node) {
  return {
      integer("id", node.id, 1, kMaxNodeId, "The node's number, for life."),
      words("address", node.address, an_address, "HOST:PORT, for clients."),
      words("fabric_address", node.fabric_address, an_address, "HOST:PORT, for peers over tcp."),
      words("http_address", node.http_address, an_address_or_none, "HOST:PORT, for metrics."),
      words("data_dir", node.data_dir, some_text, "Its log and checkpoint."),
      words("zone", node.zone, any_text,
            "Its rack or site. A partition's copies go to different zones; empty for none."),
      words("rdma_device", node.rdma_device, any_text, "The RDMA device; empty finds one."),
      integer("rdma_port", node.rdma_port, 0, 255, "The device's port; 0 finds one."),
      integer("rdma_gid", node.rdma_gid, -1, 255, "The port's GID index; -1 finds one."),
  };
}

Result<const Setting*> find_setting(std::span<const Setting> settings, std::string_view key) {
  std::vector<std::string> keys;
  for (const Setting& setting : settings) {
    if (setting.key == key) return &setting;
    keys.push_back(setting.key);
  }
  return invalid(fmt::format("unknown setting {}{}", quote(key), did_you_mean(key, keys)));
}

std::string format_settings(Settings settings) {
  std::string text;
  for (const Setting& setting : settings_of(settings.cluster)) {
    text += fmt::format("{} = {}\n", setting.key, setting.print());
  }
  return text + format_daemons(settings);
}

std::string format_commented_settings(Settings settings) {
  ClusterSettings blank;
  const std::vector<Setting> defaults = settings_of(blank);
  const std::vector<Setting> chosen = settings_of(settings.cluster);
  std::string text =
      "# A Tactus cluster. Every daemon reads this file when it starts.\n"
      "# A setting that is commented out shows its default. Paths are relative to this file.\n";
  for (size_t i = 0; i < chosen.size(); ++i) {
    const std::string value = chosen[i].print();
    text += fmt::format("\n# {}\n{}{} = {}\n", chosen[i].help,
                        value == defaults[i].print() ? "#" : "", chosen[i].key, value);
  }
  return text + format_daemons(settings);
}

std::string format_node(NodeSettings node) { return format_table("node", std::move(node)); }

}  // namespace tactus
