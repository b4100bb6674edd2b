// What "ycsb.load", "ycsb.audit" and "ycsb.erase" take and return.
#pragma once

#include "bench/workload/packed.h"
#include "bench/ycsb/config.h"

namespace tactus::bench::ycsb {

struct Part {
  Config config;
  RowSpan rows;
};

// The figures of an audit. Rows from Config::records on may be absent.
struct AuditTotals {
  uint64_t rows;
  uint64_t counters;
};

}  // namespace tactus::bench::ycsb
