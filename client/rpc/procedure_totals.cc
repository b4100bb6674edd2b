#include "client/rpc/procedure_totals.h"

#include <map>
#include <set>
#include <thread>

#include "common/clock.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLongestWait = 1s;
constexpr Duration kPause = 25ms;
// The first that is seen is old, and the second may have been on its way already.
constexpr size_t kReportsNeeded = 3;

std::vector<ProcedureStats> sum_by_name(const v1::ClusterStatus& status) {
  std::map<std::string, ProcedureStats> by_name;
  for (const v1::NodeStatus& node : status.nodes()) {
    for (const v1::ProcedureTotals& totals : node.procedure_totals()) {
      ProcedureStats& stats = by_name[totals.name().empty() ? "tactus.unknown" : totals.name()];
      stats.calls += totals.calls();
      stats.errors += totals.errors();
      stats.conflicts += totals.conflicts();
      stats.cpu_seconds += static_cast<double>(totals.cpu_ns()) / 1e9;
      stats.elapsed_seconds += static_cast<double>(totals.elapsed_us()) / 1e6;
    }
  }
  std::vector<ProcedureStats> all;
  all.reserve(by_name.size());
  for (auto& [name, stats] : by_name) all.emplace_back(std::move(stats)).name = name;
  return all;
}

}  // namespace

Result<std::vector<ProcedureStats>> gather_procedure_stats(
    const std::function<Result<v1::ClusterStatus>()>& fetch) {
  const Instant give_up = host_clock().now() + kLongestWait;
  std::map<uint32_t, std::set<int64_t>> reports;
  while (true) {
    TACTUS_TRY_ASSIGN(const v1::ClusterStatus status, fetch());
    bool fresh = status.leader();
    for (const v1::NodeStatus& node : status.nodes()) {
      reports[node.id()].insert(node.reported_ns());
      fresh = fresh && (node.state() == "down" || reports[node.id()].size() >= kReportsNeeded);
    }
    if (fresh || host_clock().now() >= give_up) {
      if (status.leader()) return sum_by_name(status);
      return Error{ErrorCode::kUnavailable, "no coordinator leads the cluster"};
    }
    std::this_thread::sleep_for(kPause);
  }
}

}  // namespace tactus
