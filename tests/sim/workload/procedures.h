// The stored procedures of the test workload. They are also built as the plugin sim_workload.so.
#pragma once

#include <map>
#include <string>
#include <string_view>

#include "tactus/procedure.h"

namespace tactus::workload {

// Creates the permanent tables that are missing.
inline constexpr std::string_view kSetUp = "sim.set_up";

// These take an encoded Program. What it saw is their result, or part of their abort's message.
inline constexpr std::string_view kRun = "sim.run";
inline constexpr std::string_view kRunDeclared = "sim.run_declared";
inline constexpr std::string_view kRunAlone = "sim.run_alone";
inline constexpr std::string_view kRunSnapshot = "sim.run_snapshot";
inline constexpr std::string_view kRunReadOnly = "sim.run_read_only";

// At a snapshot: takes the number of a partition, and returns the node's own copy of it.
inline constexpr std::string_view kDump = "sim.dump";

// Values by the index of their table and their key.
using Rows = std::map<std::pair<unsigned, std::string>, std::string>;
Rows decode_dump(std::string_view result);

void add_procedures(Registry& registry);

}  // namespace tactus::workload
