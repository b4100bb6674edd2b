// A node's part in committing epochs: which one is open, and when it may vote for the last.
#pragma once

#include <atomic>
#include <mutex>
#include <optional>
#include <vector>

#include "common/bytes.h"
#include "server/epoch/layout.h"
#include "server/epoch/write_record.h"

namespace tactus {

// Called on any thread, with the gate's mutex held.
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

// The last epochs in which any node wrote. The others leave no record.
struct WrittenEpochs {
  Epoch prepared{};
  Epoch committed{};
};

// Up to here, members send their seals and their votes straight to each other, which saves a hop.
inline constexpr size_t kMostDirectMembers = 4;

// At most one epoch is closing at a time: e + 1 closes only after e has committed. A few members
// close epochs and count votes themselves, and vote to the coordinator only when it asks. More
// leave both to the coordinator. Thread-safe.
class EpochGate {
 public:
  // `entered` is where peers read the open epoch.
  EpochGate(std::atomic<uint64_t>& entered, unsigned workers, GateListener& listener,
            WrittenEpochs stored);

  Epoch entered() const { return Epoch{entered_.load()}; }
  Epoch committed() const { return committed_.load(std::memory_order_acquire); }
  bool draining() const { return draining_.load(std::memory_order_relaxed); }

  // From the control thread, the first two with the workers and the log at rest.

  void settle_at(const EpochCut& cut);
  void start(const Layout& layout, Epoch ceiling);
  void advance(Epoch committed, bool prepare, Epoch ceiling, bool drain);
  void freeze();
  bool frozen() const;

  WrittenEpochs written() const;
  // The committed epoch, and the last one with writes through it.
  std::pair<Epoch, Epoch> committed_and_written() const;
  // The open or closing epoch that somebody waits for; zero if none.
  Epoch wanted() const;

  // From workers.

  // Some node has entered this epoch, so the one before it is closing.
  void enter(Epoch epoch) {
    if (epoch > entered()) enter_later(epoch);
  }
  void want(Epoch epoch);
  void set_drained(unsigned worker, bool drained);

  // The last epoch that this node has voted for. A vote also stands for all epochs before its own.
  Epoch voted() const { return voted_.load(); }
  // Every other member has voted for this epoch.
  void on_peers_voted(Epoch epoch);

  // A worker has every seal of the closing epoch. `wrote` says whether any of them had writes.
  void on_gathered(Epoch epoch, bool wrote, const std::vector<std::string_view>& chunks);

  // A worker has applied its chunks but for `early`. The last one gets all the early records and
  // true: it applies them and then calls on_applied().
  bool pool_early(std::vector<WriteRecord>& early);
  void on_applied();

  // From the log's thread.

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

  mutable std::mutex mutex_;
  ViewNumber view_{};
  bool frozen_ = true;
  bool alone_ = false;  // The view's only member, whose own vote decides.
  bool direct_ = false;
  bool log_ready_ = false;
  bool log_busy_ = false;
  Epoch ceiling_{};
  Epoch wanted_{};
  Epoch asked_{};  // For a vote, by the coordinator.
  Epoch peers_voted_{};
  WrittenEpochs written_;
  std::vector<bool> drained_;
  Closing closing_;
};

}  // namespace tactus
