// A node that speaks control.proto but stores only which epochs each of its copies holds. It stops
// the test if it is told that a copy is complete when it is not, or that an acknowledged epoch is
// aborted.
#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>

#include "common/clock.h"
#include "server/node/link/coordinator_link.h"
#include "tactus/control/control.pb.h"

namespace tactus {

using EpochSet = std::set<uint64_t>;

struct ScriptedDisk {
  uint64_t id = 0;
  std::string cluster_id;
  uint64_t view = 0;
  uint64_t prepared = 0;
  uint64_t committed = 0;
  std::string record;
  std::map<int, EpochSet> copies;  // By partition; the tables on every node come last.
};

// What really happened. Every epoch with writes has some in every partition.
struct GroundTruth {
  std::map<uint64_t, bool> has_writes;  // Settled by an epoch's first vote.
  EpochSet wished;                      // Somebody has put writes into these.
  EpochSet acknowledged;
  EpochSet aborted;
  std::set<std::pair<uint32_t, uint32_t>> broken_paths;
  unsigned rebuilds = 0;  // Of single copies.
};

class ScriptedNode {
 public:
  ScriptedNode(uint32_t id, uint64_t incarnation, const Clock& clock,
               std::unique_ptr<CoordinatorLink> link, ScriptedDisk& disk, GroundTruth& truth);

  void poll();
  void write();  // Starts a transaction, unless it cannot or one is waiting.

  uint64_t ceiling() const { return ceiling_; }
  const control::View& view() const { return view_; }
  void skip_to(uint64_t epoch) { committed_ = voted_ = epoch; }  // As a few members would.

  std::map<std::string, std::string> agreed{{"protocol", "pt-occ"}};
  uint64_t memory_limit = 0;
  std::map<uint32_t, uint64_t> partition_bytes;  // Reported, when asked, for those that it holds.
  bool paused = false;
  bool leaving = false;
  bool wants_new_view = false;
  std::string refusal_cause;  // Of writes.
  bool disk_hangs = false;    // It answers only Pings.
  Duration sync_time{};       // What it reports; its syncs take no time.
  Duration pending_sync{};
  std::string zone;
  bool dismissed = false;
  std::optional<std::string> refusal;

 private:
  void handle(const control::CoordinatorMessage& message);
  void say_hello();
  void on_ping(const control::Ping& ping);
  void on_freeze(uint64_t view);
  void on_install(const control::View& view);
  void install_copy(int partition, const control::Placement& placement, const EpochSet& survivors);
  void on_start(const control::Start& start);
  void on_advance(const control::Advance& advance);
  void prepare(uint64_t epoch);
  void commit(uint64_t epoch);
  void finish_rebuild();
  bool running() const { return started_ == view_.number() && frozen_ < started_; }
  void send(control::NodeMessage& message);

  const uint32_t id_;
  const uint64_t incarnation_;
  const Clock& clock_;
  std::unique_ptr<CoordinatorLink> link_;
  ScriptedDisk& disk_;
  GroundTruth& truth_;

  Instant last_ping_{};
  Instant last_hello_{};
  uint64_t term_ = 0;
  control::View view_;
  uint64_t started_ = 0;
  uint64_t frozen_ = 0;
  uint64_t ceiling_ = 0;
  uint64_t committed_ = 0;
  uint64_t voted_ = 0;
  uint64_t wanted_ = 0;
  bool draining_ = false;
  std::map<int, EpochSet> rebuilding_;  // Reaches the disk only when it is done.
  Instant rebuild_end_ = kNever;
};

}  // namespace tactus
