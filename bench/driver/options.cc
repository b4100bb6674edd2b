#include "bench/driver/options.h"

#include <random>

#include "bench/ycsb/properties.h"
#include "common/config/text_file.h"

namespace tactus::bench {
namespace {

constexpr double kDefaultSeconds = 10;
constexpr uint32_t kInFlightThroughClient = 1024;

// Enough that a worker does not run out of calls while an epoch commits.
constexpr uint32_t kInFlightInNode = 16384;

// Returns YCSB's default for --in-flight. It is lower for large records and long scans, so that the
// bytes in flight stay modest.
uint32_t default_in_flight(const ycsb::Config& config, bool in_node) {
  const uint64_t rows = config.has(ycsb::Operation::kScan)
                            ? (config.scan_lengths.least + config.scan_lengths.most) / 2
                            : 1;
  const uint64_t txn_bytes = rows * config.fields * config.field_lengths.most * config.keys_per_txn;
  const uint64_t budget = in_node ? 16 << 20 : 4 << 20;
  return static_cast<uint32_t>(std::clamp<uint64_t>(
      budget / txn_bytes, 8, in_node ? kInFlightInNode : kInFlightThroughClient));
}

Error wrong_usage(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

}  // namespace

Options::Options(Flags& flags)
    : tpcc_(declare_tpcc(flags)),
      ycsb_(declare_ycsb(flags)),
      smallbank_(declare_bank(flags, "smallbank", "SmallBank: six short banking transactions")),
      transfer_(declare_bank(flags, "transfer", "One unit from one random account to another")) {
  declare_common(flags);
  for (const Command& workload : {tpcc_, ycsb_, smallbank_, transfer_}) {
    workload.footer(
        "Every workload also takes --cluster, --seconds, --in-flight, --in-node, --rate, --json,\n"
        "--report, --reload, --skip-check, --timeout and --seed; see tactus-bench --help.");
  }
}

void Options::declare_common(Flags& flags) {
  Plan& plan = invocation_.plan;
  plan.seed = std::random_device()();
  flags.option("--cluster", invocation_.client.cluster, "The cluster's coordinators")
      .value_name("HOST:PORT[,...]")
      .environment("TACTUS_CLUSTER")
      .shown_default("127.0.0.1:7450");
  const auto take_credentials = [this](const std::string& path) -> Result<void> {
    invocation_.client.credentials = path;
    return {};
  };
  flags.custom("--credentials", take_credentials, "For a secured cluster; else $TACTUS_CREDENTIALS")
      .value_name("FILE");
  flags.option("--seconds", seconds_, "How long to run; 0 only loads and checks", 0, kMaxRunSeconds)
      .shown_default("10");
  flags
      .option("--in-flight", plan.in_flight,
              fmt::format("Calls that await their replies at once (default {}; with --in-node, {} "
                          "for each worker)",
                          kInFlightThroughClient, kInFlightInNode),
              1, kMaxInFlight)
      .shown_default("");
  flags.flag("--in-node", plan.in_node, "Have the workers make the calls, not the client library");
  flags
      .option("--rate", plan.rate,
              "Start this many calls a second, and count latency from when each was due", 0.001,
              1e9)
      .shown_default("");
  flags.flag("--json", invocation_.json, "Print the results as one line of JSON");
  flags.option("--report", invocation_.report_path, "Also write the results as a page with charts")
      .value_name("FILE.html");
  flags.flag("--reload", invocation_.steps.reload, "Load the data afresh even if it is there");
  flags.flag("--skip-check", invocation_.steps.skip_check, "Do not check the stored data");
  flags.option("--timeout", invocation_.client.timeout, "How long one call may take");
  flags.option("--seed", plan.seed, "For the random choices (default: a new one)")
      .shown_default("");
}

Command Options::declare_tpcc(Flags& flags) {
  const Command command =
      flags.subcommand("tpcc", "TPC-C's five transactions, with no think times");
  command.option("--warehouses", tpcc_config_.warehouses, "The size of the data", 1,
                 tpcc::kMaxWarehouses);
  command
      .option("--remote-lines", tpcc_config_.remote_line_percent,
              "Order lines that another warehouse supplies", 0, 100)
      .value_name("PERCENT");
  command
      .option("--remote-payments", tpcc_config_.remote_payment_percent,
              "Payments by a customer of another warehouse", 0, 100)
      .value_name("PERCENT");
  return command;
}

Command Options::declare_ycsb(Flags& flags) {
  const Command command =
      flags.subcommand("ycsb", "YCSB's core workload; without --seconds it runs operationcount");
  command.choice("--preset", preset_, ycsb::preset_names(),
                 "One of YCSB's six workloads, or COCO's ten-key form");
  command.option("-P", property_files_, "A workload file; it overrides the preset")
      .value_name("FILE");
  command.option("-p", properties_, "A property; it overrides the files").value_name("KEY=VALUE");
  command
      .option("--keys-per-txn", keys_per_txn_, "Operations in each transaction", 1,
              ycsb::kMaxKeysPerTxn)
      .shown_default("1");
  declare_key_choice(command);
  return command;
}

Command Options::declare_bank(Flags& flags, const std::string& name, const std::string& help) {
  const Command command = flags.subcommand(name, help);
  command.option("--accounts", accounts_.accounts, "The size of the data", 2, kMaxAccounts);
  declare_key_choice(command);
  return command;
}

void Options::declare_key_choice(const Command& command) {
  command
      .option("--skew", skew_,
              "Choose rows by a Zipf distribution with this exponent; 0 is uniform", 0, kMaxSkew)
      .value_name("THETA")
      .shown_default("");
  command
      .option("--cross-partition", cross_percent_,
              "Transactions of several rows that span partitions (default: as the rows fall)", 0,
              100)
      .value_name("PERCENT")
      .shown_default("");
}

Result<std::unique_ptr<Workload>> Options::configure_ycsb() {
  ycsb::Properties properties = ycsb::preset(preset_);
  for (const std::string& path : property_files_) {
    TACTUS_TRY_ASSIGN(const std::string text, read_text_file(path));
    TACTUS_TRY(ycsb::parse_properties(text, path, properties));
  }
  for (const std::string& text : properties_) TACTUS_TRY(ycsb::parse_assignment(text, properties));
  TACTUS_TRY_ASSIGN(ycsb::Settings settings, ycsb::interpret(properties));
  for (const std::string& warning : settings.warnings) note(warning);

  ycsb::Config& config = settings.config;
  if (keys_per_txn_ != 0) config.keys_per_txn = keys_per_txn_;
  config.cross_percent = cross_percent_;
  if (skew_ != kUnset) {
    config.distribution = ycsb::KeyDistribution::kSkewed;
    config.skew = skew_;
  }
  TACTUS_TRY(config.validate());
  if (cross_percent_ > 0 && config.keys_per_txn == 1) {
    note("--cross-partition has no effect with one key a transaction; add --keys-per-txn");
  }

  Plan& plan = invocation_.plan;
  if (plan.in_flight == 0) plan.in_flight = settings.threads;
  if (plan.in_flight == 0) plan.in_flight = default_in_flight(config, plan.in_node);
  if (plan.rate == 0) plan.rate = settings.target_rate;
  if (seconds_ == kUnset) {
    if (config.operations == 0 && settings.max_seconds == 0) {
      return wrong_usage("operationcount is 0, which has no end; set it, or give --seconds");
    }
    if (config.operations != 0) plan.calls = config.operations;
    seconds_ = settings.max_seconds != 0 ? settings.max_seconds : kMaxRunSeconds;
  }
  return make_ycsb(config);
}

Result<Invocation> Options::invocation() {
  accounts_.skew = std::max(skew_, 0.0);
  accounts_.cross_percent = cross_percent_;
  if (tpcc_.chosen()) invocation_.workload = make_tpcc(tpcc_config_);
  if (smallbank_.chosen()) invocation_.workload = make_smallbank(accounts_);
  if (transfer_.chosen()) invocation_.workload = make_transfer(accounts_);
  if (ycsb_.chosen()) {
    TACTUS_TRY_ASSIGN(invocation_.workload, configure_ycsb());
  }

  Plan& plan = invocation_.plan;
  if (plan.in_node && plan.rate > 0) {
    return wrong_usage("a fixed rate needs the client library; leave out --in-node or the rate");
  }
  plan.length = std::chrono::duration_cast<Duration>(
      std::chrono::duration<double>(seconds_ == kUnset ? kDefaultSeconds : seconds_));
  if (plan.in_flight == 0) plan.in_flight = plan.in_node ? kInFlightInNode : kInFlightThroughClient;
  ClientOptions& client = invocation_.client;
  client.max_calls_in_flight = std::max<size_t>(client.max_calls_in_flight, plan.in_flight);
  return std::move(invocation_);
}

}  // namespace tactus::bench
