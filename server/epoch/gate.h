// A node's part in committing epochs: which one is open, and when it may vote for the last.
#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <vector>

#include "common/bytes.h"
#include "common/chaos.h"
#include "server/epoch/cluster_view.h"
#include "server/epoch/write_record.h"

namespace tactus {

// What the gate asks of the rest of the node. Called on any thread, with the gate's mutex held.
class GateListener {
 public:
  virtual void send_want(ViewNumber view, Epoch epoch) = 0;
  virtual void send_vote(ViewNumber view, Epoch epoch, bool want_next, bool drained) = 0;
  virtual void wake_workers() = 0;
  virtual void wake_log() = 0;

 protected:
  ~GateListener() = default;
};

// A closed epoch's writes to this node's copies. The chunks stay put until on_synced().
struct LogTask {
  Epoch epoch{};
  Epoch committed{};
  std::vector<std::string_view> chunks;
};

// The last prepared and the last committed epoch in which any node wrote. An epoch without writes
// leaves no record in the log.
struct WrittenEpochs {
  Epoch prepared{};
  Epoch committed{};
};

// At most one epoch is closing at a time: e + 1 closes only after e has committed. In a direct view
// (see ClusterView) the members close epochs and count votes themselves, and vote to the
// coordinator only when it asks. In a larger view the coordinator does both. Thread-safe.
class EpochGate {
 public:
  // `entered` is the word of the arena in which peers read this node's open epoch.
  EpochGate(std::atomic<uint64_t>& entered, unsigned workers, GateListener& listener,
            WrittenEpochs stored, Chaos* chaos = nullptr);

  // The open epoch, in which this node's transactions commit.
  Epoch entered() const { return Epoch{entered_.load()}; }
  // The last epoch that this node knows to have committed.
  Epoch committed() const { return committed_.load(std::memory_order_acquire); }
  // Whether a planned change of view is waiting for the running calls to finish.
  bool draining() const { return draining_.load(std::memory_order_relaxed); }

  // The agent and the maintenance thread call the following.

  // These begin a view, while the workers are parked and the log is at rest. The node closes no
  // epoch that would open `ceiling`, because a later view starts from there.
  void settle_at(const EpochCut& cut);
  void start(const ClusterView& view, Epoch ceiling);

  // Takes the coordinator's Advance; see control.proto.
  void advance(Epoch committed, bool prepare, Epoch ceiling, bool drain);

  // Stops the node from voting until the next view starts.
  void freeze();
  bool frozen() const;

  WrittenEpochs written() const;
  // The committed epoch, and the last one with writes through it.
  std::pair<Epoch, Epoch> committed_and_written() const;
  // The open or closing epoch that somebody waits for; zero if none.
  Epoch wanted() const;

  // The workers call the following.

  // Opens an epoch that another node has entered, which starts closing the one before it.
  void enter(Epoch epoch) {
    if (epoch > entered()) enter_later(epoch);
  }
  // Asks for the epoch to close and commit, because a call waits for it.
  void want(Epoch epoch);
  void set_drained(unsigned worker, bool drained);

  // The last epoch that this node has voted for. A vote also stands for all epochs before its own.
  Epoch voted() const { return voted_.load(); }
  // Reports that every other member has voted for the epoch.
  void on_peers_voted(Epoch epoch);

  // Reports that a worker has every seal of the closing epoch. `wrote` says whether any of them had
  // writes.
  void on_gathered(Epoch epoch, bool wrote, const std::vector<std::string_view>& chunks);

  // Reports that a worker has applied its chunks, except for the operations in `early`, which
  // follow writes that another worker has. The last worker to report gets true and all workers'
  // early records; it applies them and then calls on_applied().
  bool pool_early(std::vector<WriteRecord>& early);
  void on_applied();

  // The log writer calls the following.

  std::optional<LogTask> take_log_task();
  void on_synced(Epoch epoch);
  // After freeze(): whether no write to the log is under way.
  bool log_at_rest() const;

 private:
  struct Closing {
    Epoch epoch{};
    unsigned gathered = 0;
    unsigned pooled = 0;
    bool wrote = false;
    bool applied = false;
    bool synced = false;
    std::vector<std::string_view> chunks;
    std::vector<WriteRecord> early;
  };

  void enter_later(Epoch epoch);
  void open(Epoch epoch);
  void commit(Epoch epoch);
  void vote_if_ready();
  void send_vote();
  void count_votes();
  void close_if_due();
  bool drained() const;

  std::atomic<uint64_t>& entered_;
  std::atomic<Epoch> committed_{};
  std::atomic<Epoch> voted_{};
  std::atomic<bool> draining_ = false;
  const unsigned workers_;
  GateListener& listener_;
  Chaos* const chaos_;

  mutable std::mutex mutex_;
  ViewNumber view_{};
  bool frozen_ = true;
  bool alone_ = false;  // The view's only member, whose own vote decides.
  bool direct_ = false;
  bool log_ready_ = false;
  bool log_busy_ = false;
  Epoch ceiling_{};
  Epoch wanted_{};
  Epoch asked_{};  // The last epoch for which the coordinator has asked for a vote.
  Epoch peers_voted_{};
  WrittenEpochs written_;
  std::vector<bool> drained_;
  Closing closing_;
};

}  // namespace tactus
