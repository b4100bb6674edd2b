// The consistency conditions of clause 3.3.2, from the figures that the nodes' audits return.
#pragma once

#include "bench/driver/cluster.h"
#include "bench/tpcc/tasks.h"
#include "bench/workload/generator.h"

namespace tactus::bench::tpcc {

Task task_of(std::string_view procedure, const Part& part, unsigned partitions);

// Reads the effects of all runs so far from the warehouses' and districts' counters alone.
Result<Effects> measure(Inspector& inspector, WarehouseId warehouses);

Result<Effects> check(Inspector& inspector, WarehouseId warehouses);

}  // namespace tactus::bench::tpcc
