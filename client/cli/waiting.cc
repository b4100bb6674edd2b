#include "client/cli/waiting.h"

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <set>
#include <thread>

#include "client/cli/words.h"
#include "common/config/units.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

using namespace std::chrono_literals;

constexpr Duration kReportInterval = 2s;
constexpr Duration kNoticeDelay = 1s;
constexpr Duration kLongestPause = 100ms;

std::string progress_of(const Result<ClusterStatus>& status) {
  std::string text;
  if (!status.ok()) return text;
  for (const NodeStatus& node : status->nodes) {
    if (!node.progress.empty()) text += fmt::format("; node {}: {}", node.id, node.progress);
  }
  return text;
}

}  // namespace

Result<void> wait_for(Client& client, Duration wait_limit, const Obstacle& obstacle) {
  Instant last_progress = host_clock().now();
  Instant last_report = last_progress;
  std::set<std::string> seen;  // A report that was seen before does not count as progress.
  std::string reported;
  for (Duration pause = 5ms;; pause = std::min(pause * 5 / 4, kLongestPause)) {
    const Result<ClusterStatus> status = client.status();
    TACTUS_TRY_ASSIGN(const std::string missing, obstacle(status));
    if (missing.empty()) return {};

    const Instant now = host_clock().now();
    const std::string progress = progress_of(status);
    if (seen.insert(progress).second) last_progress = now;
    if (now - last_progress > wait_limit) {
      return Error{ErrorCode::kUnavailable,
                   fmt::format("gave up after {} without progress: {}", format_duration(wait_limit),
                               printable(missing))};
    }
    if (now - last_report >= kReportInterval && missing + progress != reported) {
      reported = missing + progress;
      last_report = now;
      fmt::print(stderr, "waiting: {}\n", printable(reported));
    }
    std::this_thread::sleep_for(pause);
  }
}

bool asks_for_command(const ClusterStatus& status) {
  return !status.serving && status.problem.find("run 'tactus ") != std::string::npos;
}

Result<void> DeadEndWatch::check(const ClusterStatus& status) {
  const Instant now = host_clock().now();
  since_ = asks_for_command(status) ? std::min(since_, now) : kNever;
  if (since_ > now - kNoticeDelay) return {};
  return Error{ErrorCode::kUnavailable, printable(status.problem)};
}

DelayNotice::DelayNotice(Client& client)
    : watcher_([&client](const std::stop_token& over) {
        std::mutex mutex;
        std::unique_lock lock(mutex);
        std::condition_variable_any().wait_for(lock, over, kNoticeDelay, [] { return false; });
        if (over.stop_requested()) return;
        const Result<ClusterStatus> status = client.status();
        if (over.stop_requested() || (status.ok() && status->serving)) return;
        fmt::print(stderr, "waiting: {}\n", printable(why_unhealthy(status)));
      }) {}

std::string why_unhealthy(const Result<ClusterStatus>& status) {
  if (!status.ok()) return status.error().message;
  if (status->leader && status->healthy) return "";
  return status->problem.empty() ? "the cluster is not healthy yet" : status->problem;
}

const NodeStatus* find_node(const ClusterStatus& status, unsigned id) {
  const auto found = std::find_if(status.nodes.begin(), status.nodes.end(),
                                  [id](const NodeStatus& node) { return node.id == id; });
  return found == status.nodes.end() ? nullptr : &*found;
}

}  // namespace tactus::cli
