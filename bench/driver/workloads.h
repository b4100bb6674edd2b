// The workloads that tactus-bench has. Each takes a Config that is valid.
#pragma once

#include "bench/driver/workload.h"
#include "bench/tpcc/calls.h"
#include "bench/workload/accounts.h"
#include "bench/ycsb/config.h"

namespace tactus::bench {

std::unique_ptr<Workload> make_tpcc(const tpcc::Calls::Config& config);
std::unique_ptr<Workload> make_ycsb(const ycsb::Config& config);
std::unique_ptr<Workload> make_smallbank(const AccountsConfig& config);
std::unique_ptr<Workload> make_transfer(const AccountsConfig& config);

}  // namespace tactus::bench
