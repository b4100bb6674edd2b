// tactus-bench's command line.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "bench/driver/benchmark.h"
#include "bench/driver/workloads.h"
#include "common/config/flags.h"

namespace tactus::bench {

// What the user asked for.
struct Invocation {
  std::unique_ptr<Workload> workload;
  Plan plan;
  Steps steps;
  ClientOptions client;
  std::string report_path;
  bool json = false;
};

class Options {
 public:
  // Declares the options and subcommands in `flags`.
  explicit Options(Flags& flags);

  // Returns what the options ask for. Call it once, after parsing. An error is wrong usage.
  Result<Invocation> invocation();

 private:
  // Stands for an option that was not given.
  static constexpr double kUnset = -1;

  void declare_common(Flags& flags);
  Command declare_tpcc(Flags& flags);
  Command declare_ycsb(Flags& flags);
  Command declare_bank(Flags& flags, const std::string& name, const std::string& help);
  void declare_key_choice(const Command& command);

  // Builds the YCSB workload. It also fills in the parts of the plan that YCSB's properties give
  // and the options have not.
  Result<std::unique_ptr<Workload>> configure_ycsb();

  Invocation invocation_;
  double seconds_ = kUnset;
  double skew_ = kUnset;
  double cross_percent_ = kAnyPartition;
  uint32_t keys_per_txn_ = 0;
  tpcc::Calls::Config tpcc_config_;
  AccountsConfig accounts_;
  std::string preset_;
  std::vector<std::string> property_files_;
  std::vector<std::string> properties_;

  Command tpcc_;
  Command ycsb_;
  Command smallbank_;
  Command transfer_;
};

}  // namespace tactus::bench
