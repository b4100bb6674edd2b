#include "server/coordinator/slow_disk_detector.h"

#include <algorithm>
#include <vector>

#include "common/log.h"

namespace tactus::coordination {
namespace {

constexpr Duration kLongestSoundSync = std::chrono::milliseconds(100);

// A disk is condemned for being this many times slower than its peers.
constexpr int kSlownessFactor = 5;

// A disk that is condemned again within this many periods of patience has relapsed, and must then
// be sound for twice as long as the last time.
constexpr int kRelapsePeriods = 100;
constexpr unsigned kMostDoublings = 6;

Duration pending_sync(const NodeProcess& process) {
  return Duration(process.pong.pending_sync_ns());
}

Duration sync_time(const NodeProcess& process) {
  return std::max(Duration(process.pong.sync_ns()), pending_sync(process));
}

// Keeps `since` up to date, and returns for how long the condition has held.
Duration track(Instant& since, bool holds, Instant now) {
  since = holds ? std::min(since, now) : kNever;
  return holds ? now - since : Duration::min();
}

double in_ms(Duration time) { return std::chrono::duration<double, std::milli>(time).count(); }

}  // namespace

SlowDiskDetector::SlowDiskDetector(const ClusterSettings& settings, const ClusterRecord& record,
                                   NodeRegistry& registry, EvictionPolicy& eviction, Chaos* chaos)
    : record_(record),
      registry_(registry),
      eviction_(eviction),
      chaos_(chaos),
      slow_sync_(std::min(kLongestSoundSync, settings.failure_timeout / 10)),
      patience_(settings.failure_timeout * 3 / 2) {}

void SlowDiskDetector::review(Instant installing_since, Instant now) {
  // An install that hangs in the disk shows in no figure until a probe hangs too.
  bool all_probe = installing_since < now - patience_ / 2;
  for (const auto& [node, entry] : record_.roster) {
    Disk& disk = disks_[node];
    const NodeProcess* process = registry_.find(node);
    if (process == nullptr) {
      disk.slow_since = disk.worse_than_peers_since = disk.sound_since = kNever;
      continue;
    }
    track(disk.slow_since, sync_time(*process) >= slow_sync_, now);
    if (disk.condemned) {
      review_condemned(*process, disk, now);
    } else {
      review_accepted(*process, disk, installing_since != kNever, now);
    }
    all_probe = all_probe || disk.worse_than_peers_since != kNever;
  }
  std::erase_if(disks_, [&](const auto& entry) {
    if (record_.roster.contains(entry.first)) return false;
    eviction_.release(entry.first);
    return true;
  });
  for (const auto& [node, disk] : disks_) {
    if (NodeProcess* process = registry_.find(node))
      process->wants_disk_probes = all_probe || disk.condemned || disk.slow_since != kNever;
  }
}

void SlowDiskDetector::review_accepted(const NodeProcess& process, Disk& disk, bool installing,
                                       Instant now) {
  const std::optional<Duration> peers =
      disk.slow_since == kNever ? std::nullopt : peers_sync_time(process);
  // A node that installs a view may be loading its whole folder, which slows a sound disk.
  const bool is_worse = peers && sync_time(process) >= kSlownessFactor * *peers &&
                        (!installing || is_syncing(process));
  if (track(disk.worse_than_peers_since, is_worse, now) < patience_) return;
  if (installing && !hangs(process)) return;
  const bool relapsed = disk.released && now - *disk.released < kRelapsePeriods * patience_;
  disk = {.slow_since = disk.slow_since,
          .condemned = true,
          .relapses = relapsed ? disk.relapses + 1 : 0};
  log_warning("{}", describe(process));
  eviction_.hold_out(process.node);
  reach(chaos_, "coordinator.disk_condemned");
}

// The bar for coming back is twice as high as that for staying, so that a disk near it does not
// flap.
void SlowDiskDetector::review_condemned(const NodeProcess& process, Disk& disk, Instant now) {
  const Duration doubled = 2 * sync_time(process);
  const std::optional<Duration> peers = peers_sync_time(process);
  const bool is_sound = doubled < slow_sync_ || (peers && doubled < kSlownessFactor * *peers);
  const Duration probation = patience_ * (1U << std::min(disk.relapses, kMostDoublings));
  if (track(disk.sound_since, is_sound, now) < probation) return;
  disk = {.relapses = disk.relapses, .released = now};
  log_info("the disk of node {} keeps up with the others again", raw(process.node));
  eviction_.release(process.node);
  reach(chaos_, "coordinator.disk_released");
}

// The other members' median, and of two in the middle the slower. A sync that hangs stops the
// cluster altogether, so it is held against the fastest.
std::optional<Duration> SlowDiskDetector::peers_sync_time(const NodeProcess& process) const {
  std::vector<Duration> times;
  for (const NodeId node : record_.members) {
    const NodeProcess* peer = registry_.find(node);
    if (peer != nullptr && peer != &process) times.push_back(sync_time(*peer));
  }
  if (times.empty()) return std::nullopt;
  std::ranges::sort(times);
  return hangs(process) ? times.front() : times[times.size() / 2];
}

void SlowDiskDetector::note_own_stall() {
  for (auto& [node, disk] : disks_) disk.worse_than_peers_since = disk.sound_since = kNever;
}

bool SlowDiskDetector::is_condemned(NodeId node) const {
  const auto found = disks_.find(node);
  return found != disks_.end() && found->second.condemned;
}

bool SlowDiskDetector::is_syncing(const NodeProcess& process) const {
  return pending_sync(process) >= slow_sync_;
}

bool SlowDiskDetector::hangs(const NodeProcess& process) const {
  return pending_sync(process) >= patience_;
}

std::string SlowDiskDetector::warning_about(const NodeProcess& process, Instant now) const {
  const auto found = disks_.find(process.node);
  if (found == disks_.end()) return {};
  const Disk& disk = found->second;
  if (disk.condemned && disk.sound_since != kNever) {
    return fmt::format("the disk of node {} ({}) has been slow, and must stay sound for a while",
                       raw(process.node), quote(process.hello.data_dir()));
  }
  return disk.condemned || disk.slow_since < now - patience_ ? describe(process) : std::string();
}

std::string SlowDiskDetector::describe(const NodeProcess& process) const {
  const std::optional<Duration> peers = peers_sync_time(process);
  return fmt::format("the disk of node {} ({}) {} {:.0f} ms{}", raw(process.node),
                     quote(process.hello.data_dir()),
                     hangs(process) ? "hangs: a sync has not ended after" : "is slow: a sync takes",
                     in_ms(sync_time(process)),
                     peers ? fmt::format(", and takes {:.1f} ms on its peers", in_ms(*peers)) : "");
}

}  // namespace tactus::coordination
