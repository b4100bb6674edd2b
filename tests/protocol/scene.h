// Transactions on a pair of nodes, each in a fiber that the test holds and releases.
#pragma once

#include <gtest/gtest.h>

#include <deque>

#include "server/txn/fetch.h"

#include "server/txn/scan.h"
#include "tests/txn/pair.h"

namespace tactus {

inline constexpr TableId kHash = make_table_id(2, IndexKind::kHash);
inline constexpr TableId kTree = make_table_id(3, IndexKind::kBtree);

// A call on the tree.
class Play final : private TxnBody {
 public:
  using Steps = std::function<void(Play&)>;
  enum class State : uint8_t { kWaiting, kPaused, kCommitted, kAborted };

  Play(Member& member, Steps steps)
      : txn_(member.worker),
        protocol_(member.protocol(member.settings.protocol).for_fiber(txn_)),
        steps_(std::move(steps)) {}

  // Starts a run in a fiber of its own.
  void start(const RunMode& mode, Steps declaration) {
    state = State::kWaiting;
    fiber_ = &txn_.worker.scheduler.spawn([this, mode, declare = std::move(declaration)] {
      txn_.begin(mode);
      if (declare) declare(*this);
      bool committed = false;
      try {
        committed = protocol_->run(*this, last_run_).ok();
      } catch (const Stopped&) {  // NOLINT(bugprone-empty-catch): it has not committed.
      }
      release_locks(txn_);
      if (!committed) last_run_ = protocol_->note_conflict();
      state = committed ? State::kCommitted : State::kAborted;
    });
  }

  Access& row(std::string_view key) {
    return txn_.access(kTree, PartitionId{0}, {key, hash_key(key)});
  }

  std::string get(std::string_view key) {
    Access& access = row(key);
    if (!access.fetched) fetch(txn_, access, kLatest);
    txn_.mark_read(access);
    return last_read = access.seen.present() ? access.value : "absent";
  }

  void put(std::string_view key, std::string_view value) {
    txn_.change(row(key), {Change::Kind::kPut, txn_.copy(value)});
  }
  void add(std::string_view key) { txn_.change(row(key), {Change::Kind::kAdd, {}, 1}); }
  void erase(std::string_view key) { txn_.change(row(key), {Change::Kind::kErase}); }
  bool end_piece() { return protocol_->end_piece().ok(); }
  size_t count(const Range& range) { return scan(txn_, {kTree, {}}, range).size(); }

  void pause() {
    state = State::kPaused;
    txn_.worker.scheduler.suspend();
    state = State::kWaiting;
  }
  void resume() const { txn_.worker.scheduler.resume(*fiber_); }

  ConflictCause cause() const { return txn_.last_conflict.cause; }

  State state = State::kWaiting;
  std::string last_read;

 private:
  void run() override { steps_(*this); }

  Txn txn_;
  std::unique_ptr<Protocol> protocol_;
  Steps steps_;
  Footprint last_run_;
  Fiber* fiber_ = nullptr;
};

// The tree starts with "b", "d" and "f", all "0". Each play is younger than those before it.
class Scene : public testing::Test {
 protected:
  using enum Play::State;

  // A test that does not start the remote node's protocol plays that part itself.
  void open(ProtocolKind protocol, CacheKind cache = CacheKind::kOff, bool starts_remote = true) {
    settings.protocol = protocol;
    settings.cache = cache;
    std::map<NodeId, std::string> cards;
    for (const NodeId id : {Member::kReader, Member::kOwner}) {
      Member& member =
          members_.emplace_back(settings, hosts_.emplace_back(settings, id), clock, chaos);
      if (starts_remote || id == Member::kOwner) member.protocol(protocol);
      cards[id] = member.mesh->connection_info();
    }
    for (Member& member : members_) ASSERT_TRUE(member.mesh->connect(cards).ok());
    for (const char* key : {"b", "d", "f"}) ASSERT_EQ(put(owner(), key, "0").state, kCommitted);
  }

  void TearDown() override {
    for (Member& member : members_) member.scheduler.cancel();
  }

  Member& remote() { return members_[0]; }
  Member& owner() { return members_[1]; }

  // Runs it as far as it gets.
  Play& play(Member& member, Play::Steps steps, Play::Steps declaration = {},
             const RunMode& mode = {}) {
    clock.time += std::chrono::microseconds(1);
    Play& added = plays_.emplace_back(member, std::move(steps));
    added.start(mode, std::move(declaration));
    settle();
    return added;
  }

  // Runs it again, as a call does after a few conflicts.
  void retry_in_order(Play& failed) {
    failed.start({.after_conflict = true, .locks_in_order = true, .conflicts = 1}, {});
    settle();
  }

  Play& put(Member& member, const std::string& key, const std::string& value) {
    return play(member, [=](Play& txn) { txn.put(key, value); });
  }

  // A reader that keeps what it holds until it is resumed.
  Play& hold(Member& member, const std::string& key) {
    return play(member, [=](Play& txn) {
      txn.get(key);
      txn.pause();
    });
  }

  std::string get(Member& member, const std::string& key) {
    const Play& reader = play(member, [=](Play& txn) { txn.get(key); });
    return reader.state == kCommitted ? reader.last_read : "aborted";
  }

  Play::State resume(Play& paused) {
    paused.resume();
    settle();
    return paused.state;
  }

  // Polls until no message has been sent for a while. The clock stands still.
  void settle() {
    for (int quiet = 0; quiet < 8; ++quiet) {
      const uint64_t before = messages();
      for (Member& member : members_) {
        if (&member != silent) member.poll();
      }
      if (messages() != before) quiet = 0;
    }
  }

  uint64_t messages() const {
    return members_[0].peers.counts().messages + members_[1].peers.counts().messages;
  }

  ClusterSettings settings;
  ManualClock clock;
  Chaos* chaos = nullptr;
  const Member* silent = nullptr;

 private:
  std::deque<Host> hosts_;
  std::deque<Member> members_;

  std::deque<Play> plays_;
};

// Runs each test at the primary, and again from the other node.
class SceneOnEachNode : public Scene, public testing::WithParamInterface<bool> {
 protected:
  Member& here() { return GetParam() ? remote() : owner(); }
};

}  // namespace tactus
