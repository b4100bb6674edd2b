// What server/fabric/fabric.h promises, checked on every fabric.

#include <gtest/gtest.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <filesystem>
#include <iostream>

#include "server/fabric/verbs/device.h"
#include "tests/fabric/rig.h"
#include "tests/fabric/verbs_faults.h"

namespace tactus {

std::ostream& operator<<(std::ostream& out, const FabricChoice& choice) {
  return out << choice.name;
}

namespace {

constexpr NodeId kOne{1};
constexpr NodeId kTwo{2};
constexpr NodeId kThree{255};

using Strings = std::vector<std::string>;

class Contract : public testing::TestWithParam<FabricChoice> {
 protected:
  RigNode& one() { return rig.nodes.at(kOne); }
  RigNode& two() { return rig.nodes.at(kTwo); }
  RigNode& three() { return rig.nodes.at(kThree); }

  void start(std::initializer_list<NodeId> ids) {
    for (const NodeId id : ids) rig.start(id);
  }

  void form(std::initializer_list<NodeId> ids, unsigned workers = 1) {
    start(ids);
    rig.form_view(workers);
  }

  // Returns once the batch has completed.
  void run(RigNode& from, NodeId to, const std::vector<RemoteOp>& ops) {
    const uint64_t ticket = ++tickets_;
    from.post(to, ops, ticket);
    ASSERT_TRUE(rig.run_until([&] { return !from.seen().tickets.empty() || failed(from); }));
    ASSERT_EQ(std::exchange(from.seen().tickets, {}), std::vector{ticket})
        << from.seen().last_cause;
  }

  uint64_t read_word(RigNode& from, NodeId to, uint64_t offset) {
    uint64_t word = 0;
    run(from, to, {RemoteOp::read(Offset{offset}, sizeof word, &word)});
    return word;
  }

  void await_messages(RigNode& node, NodeId from, size_t count, unsigned worker = 0) {
    const Strings& messages = node.seen(worker).messages[from];
    ASSERT_TRUE(rig.run_until([&] { return messages.size() >= count || failed(node); }));
    ASSERT_EQ(messages.size(), count) << node.seen().last_cause;
  }

  static bool failed(RigNode& node) { return !node.seen().failures.empty(); }

  Rig rig{GetParam()};

 private:
  uint64_t tickets_ = uint64_t{1} << 60;
};

TEST_P(Contract, ReadsExactlyTheBytesAskedFor) {
  form({kOne, kTwo});
  const std::string content = random_bytes(RigNode::kArenaBytes, 1);
  content.copy(two().arena->base(), content.size());
  for (const size_t size : std::array<size_t, 8>{0, 1, 7, 8, 64, 1001, 4097, kMaxReadBytes}) {
    for (const uint64_t offset : {uint64_t{0}, uint64_t{56}, (content.size() - size) / 8 * 8}) {
      std::string result(size + 2, '#');
      run(one(), kTwo, {RemoteOp::read(Offset{offset}, size, &result[1])});
      ASSERT_EQ(result, "#" + content.substr(offset, size) + "#") << size << " at " << offset;
    }
  }
}

TEST_P(Contract, OperationsOfABatchTakeEffectInOrder) {
  form({kOne, kTwo});
  for (uint64_t round = 0; round < 50; ++round) {
    const Offset word{128};
    two().word(raw(word)) = round;
    std::array<uint64_t, 6> seen{};
    run(one(), kTwo,
        {RemoteOp::read(word, 8, &seen[0]), RemoteOp::cas(word, round, 100, &seen[1]),
         RemoteOp::read(word, 8, &seen[2]), RemoteOp::cas(word, round, 200, &seen[3]),
         RemoteOp::cas(word, 100, 0x0102030405060708, &seen[4]),
         RemoteOp::read(word, 8, &seen[5])});
    ASSERT_EQ(seen, (std::array<uint64_t, 6>{round, round, 100, 100, 100, 0x0102030405060708}));
    ASSERT_EQ(two().word(raw(word)).load(), 0x0102030405060708U);
  }
}

TEST_P(Contract, AnOperationPassesNoReadOfAnEarlierStage) {
  form({kOne, kTwo});
  for (uint64_t round = 0; round < 100; ++round) {
    std::array<uint64_t, 4> seen{};
    run(one(), kTwo,
        {RemoteOp::read(Offset{0}, 8, &seen[0]), RemoteOp::read(Offset{64}, 8, &seen[1]),
         RemoteOp::cas(Offset{0}, round, round + 1, &seen[2]).passing_reads(),
         RemoteOp::read(Offset{0}, 8, &seen[3]).passing_reads()});
    ASSERT_EQ(seen, (std::array<uint64_t, 4>{round, 0, round, round + 1}));
  }
}

TEST_P(Contract, BatchesMayBeOfAnyLength) {
  form({kOne, kTwo});
  run(one(), kTwo, {});

  std::vector<uint64_t> olds(1000, 7777);
  std::vector<RemoteOp> chain;
  chain.reserve(olds.size());
  for (uint64_t i = 0; i < olds.size(); ++i) {
    chain.push_back(RemoteOp::cas(Offset{8}, i, i + 1, &olds[i]));
  }
  run(one(), kTwo, chain);
  for (uint64_t i = 0; i < olds.size(); ++i) ASSERT_EQ(olds[i], i);

  const std::string content = random_bytes(RigNode::kArenaBytes, 2);
  content.copy(two().arena->base(), content.size());
  std::string copy(content.size(), '\0');
  std::vector<RemoteOp> reads;
  for (uint64_t at = 0; at < copy.size(); at += kMaxReadBytes) {
    reads.push_back(RemoteOp::read(Offset{at}, kMaxReadBytes, &copy[at]));
  }
  run(one(), kTwo, reads);
  EXPECT_TRUE(copy == content);
}

TEST_P(Contract, ManyBatchesInFlightEachCompleteOnce) {
  form({kOne, kTwo, kThree});
  constexpr uint64_t kBatches = 600;
  std::vector<uint64_t> results(kBatches);
  for (uint64_t i = 0; i < kBatches; ++i) {
    RigNode& owner = i % 2 == 0 ? two() : three();
    owner.word(8 * i) = 1000 + i;
    const Offset word{8 * i};
    one().post(owner.id,
               {i % 3 == 0 ? RemoteOp::cas(word, 0, 1, &results[i])
                           : RemoteOp::read(word, 8, &results[i])},
               i);
  }
  std::vector<uint64_t>& tickets = one().seen().tickets;
  ASSERT_TRUE(rig.run_until([&] { return tickets.size() >= kBatches; }));
  rig.run_until_quiet();
  std::ranges::sort(tickets);
  ASSERT_EQ(tickets.size(), kBatches);
  for (uint64_t i = 0; i < kBatches; ++i) {
    ASSERT_EQ(std::pair(tickets[i], results[i]), std::pair(i, 1000 + i));
  }
}

TEST_P(Contract, OnlyAOneSidedReadCompletesWithoutItsOwner) {
  form({kOne, kTwo});
  two().word(64) = 42;
  ASSERT_EQ(read_word(one(), kTwo, 64), 42U);
  two().paused = true;
  if (!one().fabric->traits().one_sided) {
    uint64_t word = 0;
    one().post(kTwo, {RemoteOp::read(Offset{64}, 8, &word)}, 1);
    rig.run_until_quiet();
    EXPECT_EQ(word, 0U);
    two().paused = false;
    EXPECT_TRUE(rig.run_until([&] { return word == 42; }));
    return;
  }
  two().word(64) = 43;
  EXPECT_EQ(read_word(one(), kTwo, 64), 43U);
}

TEST_P(Contract, ResultsAreWrittenOnlyInsidePostAndPoll) {
  form({kOne, kTwo});
  two().word(64) = 42;
  ASSERT_EQ(read_word(one(), kTwo, 64), 42U);
  uint64_t word = 0;
  const RemoteOp read = RemoteOp::read(Offset{64}, 8, &word);
  const bool completed = one().endpoint().post(kTwo, {&read, 1}, 1);
  one().endpoint().flush();
  one().paused = true;
  rig.run_until_quiet();
  EXPECT_EQ(word, completed ? 42U : 0U);
}

TEST_P(Contract, CasReachesThisNodeWhereItsCpuMayNot) {
  form({kOne});
  if (one().fabric->traits().cpu_atomics) {
    EXPECT_FALSE(one().endpoint().poll(one().seen()));
    EXPECT_TRUE(one().endpoint().arm());
    return;
  }
  uint64_t old = 1;
  run(one(), kOne, {RemoteOp::cas(Offset{64}, 0, 9, &old)});
  EXPECT_EQ(old, 0U);
  EXPECT_EQ(one().word(64).load(), 9U);
}

TEST_P(Contract, MessagesOfAllSizesArriveOnceAndInOrderBothWays) {
  form({kOne, kTwo});
  Random random(3);
  Strings sent{""};
  for (uint64_t i = 0; i < 400; ++i) {
    sent.push_back(random_bytes(random.below(uint64_t{1} << random.below(i % 40 ? 15 : 22)), i));
  }
  for (const std::string_view message : sent) {
    const size_t head = random.below(message.size() + 1);
    one().endpoint().send(kTwo, message.substr(0, head), message.substr(head));
    two().endpoint().send(kOne, message, {});
    if (random.chance(0.3)) one().endpoint().flush();
    if (random.chance(0.1)) rig.step();
  }
  await_messages(two(), kOne, sent.size());
  await_messages(one(), kTwo, sent.size());
  rig.run_until_quiet();
  EXPECT_TRUE(two().seen().messages[kOne] == sent);
  EXPECT_TRUE(one().seen().messages[kTwo] == sent);
}

TEST_P(Contract, TheLargestMessageWaitsInTheBacklogForItsReceiver) {
  form({kOne, kTwo});
  read_word(one(), kTwo, 0);
  // The simulator moves messages whole, so a smaller one shows as much in less time.
  const std::string largest = random_bytes(rig.network ? 4096 : kMaxMessageBytes, 4);
  two().paused = true;
  one().endpoint().send(kTwo, largest, {});
  one().endpoint().send(kTwo, "after", {});
  rig.run_until_quiet();
  EXPECT_GT(one().endpoint().backlog_bytes(), largest.size() / 4);
  two().paused = false;
  await_messages(two(), kOne, 2);
  EXPECT_TRUE(two().seen().messages[kOne].front() == largest);
  EXPECT_EQ(two().seen().messages[kOne].back(), "after");
  EXPECT_EQ(one().endpoint().backlog_bytes(), 0U);
}

TEST_P(Contract, FlushSendsWithoutAPoll) {
  form({kOne, kTwo});
  read_word(one(), kTwo, 0);
  one().paused = true;
  one().endpoint().send(kTwo, "now", {});
  one().endpoint().flush();
  await_messages(two(), kOne, 1);
}

TEST_P(Contract, EachWorkerTalksToItsCounterpart) {
  form({kOne, kTwo, kThree}, 3);
  const auto note = [](NodeId from, NodeId to, unsigned worker) {
    return testing::PrintToString(std::tuple(raw(from), raw(to), worker));
  };
  const auto for_each_route = [&](const auto& visit) {
    for (auto& [from, sender] : rig.nodes) {
      for (auto& [to, receiver] : rig.nodes) {
        for (unsigned worker = 0; from != to && worker < 3; ++worker)
          visit(sender, receiver, worker);
      }
    }
  };
  for_each_route([&](RigNode& from, RigNode& to, unsigned worker) {
    from.endpoint(worker).send(to.id, note(from.id, to.id, worker), {});
  });
  for_each_route([&](RigNode& from, RigNode& to, unsigned worker) {
    await_messages(to, from.id, 1, worker);
    EXPECT_EQ(to.seen(worker).messages[from.id], Strings{note(from.id, to.id, worker)});
  });
}

TEST_P(Contract, WorkWaitsForAPeerThatConnectsLate) {
  start({kOne, kTwo});
  for (const auto& [early, late] : {std::pair(&one(), &two()), std::pair(&two(), &one())}) {
    const auto infos = rig.open_view();
    must(early->mesh->connect(infos));
    late->paused = true;
    late->word(64) = 42;
    uint64_t word = 0;
    early->endpoint().send(late->id, "early", {});
    early->post(late->id, {RemoteOp::read(Offset{64}, 8, &word)}, 5);
    rig.run_until_quiet();
    must(late->mesh->connect(infos));
    late->paused = false;
    await_messages(*late, early->id, 1);
    const std::vector<uint64_t>& tickets = early->seen().tickets;
    ASSERT_TRUE(rig.run_until([&] { return !tickets.empty(); }));
    EXPECT_EQ(word, 42U);
  }
}

TEST_P(Contract, HandlersMayPostAndSend) {
  form({kOne, kTwo});
  constexpr uint64_t kRounds = 100;
  uint64_t round = 0;
  uint64_t old = 0;
  two().seen().after_message = [&] {
    two().endpoint().send(kOne, "pong", {});
    two().endpoint().flush();
  };
  one().seen().after_message = [&] {
    one().post(kTwo, {RemoteOp::cas(Offset{64}, round, round + 1, &old)}, round);
  };
  one().seen().after_completion = [&] {
    EXPECT_EQ(old, round);
    if (++round < kRounds) one().endpoint().send(kTwo, "ping", {});
  };
  one().endpoint().send(kTwo, "ping", {});
  ASSERT_TRUE(rig.run_until([&] { return round == kRounds; }));
  EXPECT_EQ(two().word(64).load(), kRounds);
}

TEST_P(Contract, AnEvictedNodeFailsOnceAndCannotTouchTheArena) {
  form({kOne, kTwo, kThree});
  read_word(one(), kTwo, 0);
  two().mesh.reset();
  uint64_t old = 0;
  one().post(kTwo, {RemoteOp::cas(Offset{64}, 0, 1, &old)}, 1);
  ASSERT_TRUE(rig.run_until([&] { return failed(one()); }));
  EXPECT_NE(one().seen().last_cause, "");

  one().post(kTwo, {RemoteOp::cas(Offset{64}, 0, 1, &old)}, 2);
  one().endpoint().send(kTwo, "dropped", {});
  EXPECT_EQ(one().endpoint().backlog_bytes(), 0U);
  one().endpoint().send(kThree, "delivered", {});
  ASSERT_TRUE(rig.run_until([&] { return !three().seen().messages.empty(); }));
  rig.run_until_quiet();
  EXPECT_EQ(one().seen().failures, std::vector{kTwo});
  EXPECT_TRUE(one().seen().tickets.empty());
  EXPECT_EQ(two().word(64).load(), 0U);
}

TEST_P(Contract, NoMessageOutlivesItsView) {
  start({kOne, kTwo});
  for (int view = 0; view < 10; ++view) {
    rig.form_view();
    one().endpoint().send(kTwo, "view ", std::to_string(view));
    await_messages(two(), kOne, 1);
    ASSERT_EQ(two().seen().messages[kOne], Strings{"view " + std::to_string(view)});
    one().endpoint().send(kTwo, "stale", {});
    one().endpoint().flush();
  }
}

TEST_P(Contract, ConnectionInfoOfAnEarlierMeshAdmitsNobody) {
  rig.settings.failure_timeout = std::chrono::milliseconds(100);
  start({kOne, kTwo});
  const auto stale = rig.open_view();
  two().mesh.reset();
  two().mesh = must(two().fabric->open({ViewNumber{1}, kTwo, {kOne, kTwo}}));
  must(two().mesh->connect(stale));
  must(one().mesh->connect(stale));
  uint64_t old = 0;
  one().endpoint().send(kTwo, "stale", {});
  one().post(kTwo, {RemoteOp::cas(Offset{64}, 0, 1, &old)}, 1);
  ASSERT_TRUE(rig.run_until([&] { return failed(one()); }));
  rig.run_until_quiet();
  EXPECT_TRUE(two().seen().messages.empty());
  EXPECT_EQ(two().word(64).load(), 0U);
}

TEST_P(Contract, ARestartedPeerHasANewArena) {
  start({kOne});
  for (uint64_t life = 1; life <= 3; ++life) {
    rig.start(kTwo).word(64) = life;
    rig.form_view();
    ASSERT_EQ(read_word(one(), kTwo, 64), life);
  }
}

TEST_P(Contract, AnOperationOutsideTheArenaFailsOnlyItsLink) {
  start({kOne, kTwo, kThree});
  for (const uint64_t offset : {RigNode::kArenaBytes - 8, ~uint64_t{7}}) {
    rig.form_view();
    std::array<uint64_t, 2> result{};
    one().post(kTwo, {RemoteOp::read(Offset{offset}, sizeof result, &result)}, 1);
    ASSERT_TRUE(rig.run_until([&] { return failed(one()); }));
    EXPECT_TRUE(one().seen().tickets.empty());
    two().word(64) = 42;
    EXPECT_EQ(read_word(three(), kTwo, 64), 42U);
  }
}

TEST_P(Contract, BadConnectionInfoIsRefusedByName) {
  start({kOne, kTwo});
  const std::string old_info = rig.open_view().at(kTwo);
  for (const int fault : {0, 1, 2, 3}) {
    auto infos = rig.open_view();
    if (fault == 0) infos.erase(kTwo);
    if (fault == 1) infos[kTwo] = old_info;
    if (fault == 2) infos[kTwo] = infos[kOne];
    if (fault == 3) infos[kTwo].resize(5);
    const std::string message = message_of(one().mesh->connect(infos));
    EXPECT_NE(message.find("node 2"), std::string::npos) << message;
  }
}

// What a simulation has no use for: threads, processes and descriptors.
class HostContract : public Contract {};

// Sleeps as a worker does. A lost wake-up ends the test, however many things happen later.
void poll_until(Endpoint& endpoint, Recorder& seen, const std::function<bool()>& condition) {
  while (!condition()) {
    if (!seen.failures.empty()) throw std::runtime_error(seen.last_cause);
    if (endpoint.poll(seen) || !endpoint.arm()) continue;
    pollfd watched{endpoint.wait_fd(), POLLIN, 0};
    if (poll(&watched, 1, 120'000) == 0) throw std::runtime_error("nothing woke the endpoint");
  }
}

TEST_P(HostContract, SleepersAreWokenByMessagesAndByRoom) {
  form({kOne, kTwo});
  constexpr size_t kRounds = 1000;
  const std::string bulk = random_bytes(size_t{12} << 20, 5);
  const auto play = [&](RigNode& self, NodeId peer) {
    const Strings& heard = self.seen().messages[peer];
    for (size_t round = 1; round <= kRounds; ++round) {
      self.endpoint().send(peer, round == kRounds / 2 && peer == kTwo ? bulk : "ball", {});
      poll_until(self.endpoint(), self.seen(), [&] { return heard.size() >= round; });
    }
    self.endpoint().flush();
  };
  std::jthread other([&] { play(two(), kOne); });
  play(one(), kTwo);
  other.join();
  EXPECT_TRUE(two().seen().messages[kOne].at(kRounds / 2 - 1) == bulk);
}

TEST_P(HostContract, AnIdleEndpointSleeps) {
  form({kOne, kTwo});
  const auto is_readable = [&] {
    pollfd watched{two().endpoint().wait_fd(), POLLIN, 0};
    return poll(&watched, 1, 0) == 1;
  };
  read_word(two(), kOne, 0);
  if (!two().fabric->traits().cpu_atomics) read_word(two(), kTwo, 0);
  for (size_t round = 1; round <= 3; ++round) {
    read_word(one(), kTwo, 0);
    ASSERT_TRUE(rig.run_until([&] { return two().endpoint().arm() && !is_readable(); }));
    two().paused = true;
    rig.run_until_quiet();
    EXPECT_FALSE(is_readable());
    one().endpoint().send(kTwo, "wake up", {});
    ASSERT_TRUE(rig.run_until(is_readable));
    two().paused = false;
    await_messages(two(), kOne, round);
  }
}

TEST_P(HostContract, NoIncrementIsLostBetweenTheOwnerAndItsPeers) {
  form({kOne, kTwo, kThree}, 2);
  constexpr uint64_t kIncrements = 300;
  const bool cpu_atomics = one().fabric->traits().cpu_atomics;
  const auto count = [&](RigNode& self, unsigned worker) {
    Endpoint& endpoint = self.endpoint(worker);
    Recorder& seen = self.seen(worker);
    for (uint64_t done = 0, guess = 0; done < kIncrements;) {
      uint64_t old = guess;
      const RemoteOp cas = RemoteOp::cas(Offset{64}, guess, guess + 1, &old);
      if (self.id == kOne && cpu_atomics) {
        self.word(64).compare_exchange_strong(old, guess + 1);
        endpoint.poll(seen);
      } else if (seen.tickets.clear(); !endpoint.post(kOne, {&cas, 1}, 1)) {
        poll_until(endpoint, seen, [&] { return !seen.tickets.empty(); });
      }
      done += old == guess;
      guess = old == guess ? guess + 1 : old;
    }
    if (self.id != kOne) endpoint.send(kOne, "done", {});
    if (self.id == kOne) poll_until(endpoint, seen, [&] { return seen.messages.size() == 2; });
    endpoint.flush();
  };
  {
    std::vector<std::jthread> threads;
    for (auto& [id, node] : rig.nodes) {
      for (const unsigned worker : {0U, 1U}) threads.emplace_back(count, std::ref(node), worker);
    }
  }
  EXPECT_EQ(one().word(64).load(), 6 * kIncrements);
}

// Node two, in a process of its own. Both processes call join().
class ChildPeer {
 public:
  explicit ChildPeer(Rig& rig) {
    std::array<int, 2> ends{};
    if (socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends.data()) != 0) throw std::runtime_error("no fd");
    pid_ = fork();
    if (pid_ < 0) throw std::runtime_error("cannot fork");
    line_ = FileDescriptor(ends[pid_ == 0]);
    close(ends[pid_ != 0]);
    if (pid_ == 0) serve(rig);
  }

  ~ChildPeer() {
    kill(pid_, SIGKILL);
    waitpid(pid_, nullptr, 0);
  }

  RigNode& join(Rig& rig, NodeId self, NodeId peer) {
    RigNode& node = rig.start(self);
    node.recorders.resize(1);
    node.mesh = must(node.fabric->open({ViewNumber{1}, self, {kOne, kTwo}}));
    const std::string info = node.mesh->connection_info();
    std::string peer_info(4096, '\0');
    send(line_.get(), info.data(), info.size(), MSG_NOSIGNAL);
    peer_info.resize(
        std::max<ssize_t>(recv(line_.get(), peer_info.data(), peer_info.size(), 0), 0));
    must(node.mesh->connect({{self, info}, {peer, peer_info}}));
    return node;
  }

  void stop() const {
    kill(pid_, SIGSTOP);
    waitpid(pid_, nullptr, WUNTRACED);
  }
  void destroy() const { kill(pid_, SIGKILL); }

 private:
  [[noreturn]] void serve(Rig& rig) noexcept {
    RigNode& node = join(rig, kTwo, kOne);
    node.word(64) = 42;
    node.endpoint().send(kOne, "ready", {});
    poll_until(node.endpoint(), node.seen(), [] { return false; });
    _exit(1);
  }

  pid_t pid_ = 0;
  FileDescriptor line_;
};

TEST_P(HostContract, AStoppedProcessStillServesOneSidedReadsAndAKilledOneFails) {
  ChildPeer child(rig);
  child.join(rig, kOne, kTwo);
  await_messages(one(), kTwo, 1);
  EXPECT_EQ(read_word(one(), kTwo, 64), 42U);
  child.stop();
  if (one().fabric->traits().one_sided) {
    EXPECT_EQ(read_word(one(), kTwo, 64), 42U);
  }
  child.destroy();
  ASSERT_TRUE(rig.run_until([&] {
    one().endpoint().send(kTwo, "are you there?", {});
    rig.run_until_quiet();
    return failed(one());
  }));
  EXPECT_EQ(one().seen().failures, std::vector{kTwo});
}

TEST_P(HostContract, ViewsLeaveNoDescriptorBehind) {
  const auto open_descriptors = [] {
    return std::distance(std::filesystem::directory_iterator("/proc/self/fd"), {});
  };
  const auto before = open_descriptors();
  start({kOne, kTwo});
  for (int view = 0; view < 4; ++view) {
    rig.form_view(2);
    if (view % 2 == 0) read_word(one(), kTwo, 0);
  }
  rig.nodes.clear();
  EXPECT_EQ(open_descriptors(), before);
}

class DeviceContract : public Contract {
 protected:
  ~DeviceContract() override { verbs_faults.clear(); }

  // Node one's completion queue is too short for what node two then sends it.
  void overrun_completions() {
    start({kOne, kTwo});
    verbs_faults.completion_entries = 8;
    rig.form_view();
    verbs_faults.completion_entries = 0;
    read_word(two(), kOne, 0);
    one().paused = true;
    for (int packet = 0; packet < 24 && !failed(two()); ++packet) {
      two().endpoint().send(kOne, "more", {});
      rig.run_until_quiet();
    }
    one().paused = false;
    ASSERT_TRUE(rig.run_until([&] { return failed(one()); }));
  }
};

// None on a host without a device; tests/rdma runs these in a guest that has one.
std::vector<FabricChoice> rdma_choices() {
  const Result<std::vector<RdmaPort>> ports = list_rdma_ports();
  const Result<PortChoice> chosen = ports.ok() ? choose_rdma_port(*ports, {}) : ports.error();
  if (!chosen.ok()) return {};
  ibv_device_attr limits{};
  const Handle<ibv_device*> devices(ibv_get_device_list(nullptr));
  for (ibv_device** each = devices.get(); *each != nullptr; ++each) {
    if (chosen->port.device != ibv_get_device_name(*each)) continue;
    ibv_query_device(Handle<ibv_context>(ibv_open_device(*each)).get(), &limits);
  }
  std::vector<FabricChoice> choices{{"owner", FabricKind::kRdma, AtomicsMode::kOwner},
                                    {"nic", FabricKind::kRdma, AtomicsMode::kNic},
                                    {"mixed", FabricKind::kRdma, AtomicsMode::kMixed}};
  std::erase_if(choices, [&](const FabricChoice& choice) {
    return !choose_atomics(choice.atomics, limits.atomic_cap, {}).ok();
  });
  return choices;
}

GTEST_ALLOW_UNINSTANTIATED_PARAMETERIZED_TEST(DeviceContract);

TEST_P(DeviceContract, ACasUsesTheOwnersCpuOnlyWhereTheOwnerServesIt) {
  form({kOne, kTwo});
  read_word(one(), kTwo, 0);
  two().paused = true;
  uint64_t old = 1;
  one().post(kTwo, {RemoteOp::cas(Offset{64}, 0, 9, &old)}, 1);
  if (GetParam().atomics == AtomicsMode::kOwner) {
    rig.run_until_quiet();
    EXPECT_EQ(two().word(64).load(), 0U);
    two().paused = false;
  }
  ASSERT_TRUE(rig.run_until([&] { return old == 0; }));
  EXPECT_EQ(two().word(64).load(), 9U);
  const VerbCounts verbs = one().endpoint().verbs();
  const bool served = GetParam().atomics == AtomicsMode::kOwner;
  EXPECT_EQ((std::array{verbs.reads, verbs.cases, verbs.sends, verbs.doorbells}),
            (std::array<uint64_t, 4>{1, !served, served, 2}));
}

TEST_P(DeviceContract, RowReadsShareADoorbellAndTwoFences) {
  form({kOne, kTwo});
  read_word(one(), kTwo, 0);
  constexpr uint64_t kRows = 20;
  std::array<std::array<uint64_t, 3>, kRows> seen{};
  for (uint64_t row = 0; row < kRows; ++row) {
    two().word(64 * row) = 100 + row;
    std::vector<RemoteOp> reads;
    for (uint64_t& word : seen[row]) reads.push_back(RemoteOp::read(Offset{64 * row}, 8, &word));
    one().post(kTwo, reads, row);
  }
  const std::vector<uint64_t>& tickets = one().seen().tickets;
  ASSERT_TRUE(rig.run_until([&] { return tickets.size() == kRows; }));
  for (uint64_t row = 0; row < kRows; ++row) EXPECT_EQ(std::ranges::count(seen[row], 100 + row), 3);
  const VerbCounts verbs = one().endpoint().verbs();
  EXPECT_EQ((std::array{verbs.reads, verbs.fences, verbs.doorbells}),
            (std::array<uint64_t, 3>{1 + 3 * kRows, 2, 2}));
}

TEST_P(DeviceContract, APeerWithOtherAtomicsCostsOnlyItsLink) {
  if (rdma_choices().size() == 1) GTEST_SKIP() << "this device has no atomics";
  start({kOne, kThree});
  rig.settings.rdma_atomics =
      GetParam().atomics == AtomicsMode::kNic ? AtomicsMode::kOwner : AtomicsMode::kNic;
  form({kTwo});
  EXPECT_EQ(one().fabric->agreed(), three().fabric->agreed());
  EXPECT_NE(one().fabric->agreed(), two().fabric->agreed());
  ASSERT_TRUE(rig.run_until([&] { return failed(one()); }));
  EXPECT_EQ(std::exchange(one().seen().failures, {}), std::vector{kTwo});
  EXPECT_NE(one().seen().last_cause.find("node 2 has other atomics"), std::string::npos);
  three().word(64) = 42;
  EXPECT_EQ(read_word(one(), kThree, 64), 42U);
}

TEST_P(DeviceContract, ASilentPeerIsSoughtOnceAndNoCallerWaitsForIt) {
  verbs_faults.peers_are_silent = true;
  constexpr unsigned kWorkers = 3;
  form({kOne, kTwo}, kWorkers);
  rig.run_until_quiet();
  rig.form_view(kWorkers);
  const size_t links = one().fabric->traits().cpu_atomics ? 1 : 2;
  const auto searches = static_cast<int>(4 * links);  // Of two nodes, in two views.
  ASSERT_TRUE(rig.run_until([&] { return verbs_faults.waiting_searches >= searches; }));
  verbs_faults.peers_are_silent = false;
  for (const Recorder& seen : one().recorders) {
    ASSERT_TRUE(rig.run_until([&] { return seen.failures.size() == links; }));
    EXPECT_NE(seen.last_cause.find("cannot find a path"), std::string::npos) << seen.last_cause;
  }
  rig.nodes.clear();
  EXPECT_EQ(verbs_faults.failed_searches, searches);
}

TEST_P(DeviceContract, ABrokenCompletionQueueFailsItsLinksUntilTheNextView) {
  overrun_completions();
  EXPECT_NE(one().seen().last_cause.find("CQ error"), std::string::npos) << one().seen().last_cause;
  rig.form_view();
  two().word(64) = 42;
  EXPECT_EQ(read_word(one(), kTwo, 64), 42U);
}

TEST_P(DeviceContract, ADeadDeviceFailsItsLinksAndIsNotWaitedFor) {
  verbs_faults.overrun_is_fatal = true;
  overrun_completions();
  one().mesh.reset();
  const Result<void> checked = one().fabric->check();
  ASSERT_NE(message_of(checked).find("restart the node"), std::string::npos);
  EXPECT_EQ(checked.error().code, ErrorCode::kIo);
}

TEST_P(DeviceContract, ALostGreetingIsRepeated) {
  // Node one's repeats use up the receives of node two, which then cannot hear the first greeting
  // of node three.
  start({kOne, kTwo, kThree});
  const auto infos = rig.open_view();
  two().paused = three().paused = true;
  must(one().mesh->connect(infos));
  const Instant flooded = host_clock().now() + std::chrono::seconds(1);
  ASSERT_TRUE(rig.run_until([&] { return host_clock().now() > flooded; }));
  must(three().mesh->connect(infos));
  three().paused = false;
  ASSERT_EQ(read_word(three(), kOne, 64), 0U);
  rig.run_until_quiet();
  must(two().mesh->connect(infos));
  two().paused = false;
  three().word(64) = 42;
  EXPECT_EQ(read_word(two(), kThree, 64), 42U);
}

TEST_P(DeviceContract, AWrongGidIsRefusedWithTheCandidates) {
  const std::string message = message_of(make_fabric(rig.settings, {.rdma_gid = 255}, {}));
  EXPECT_NE(message.find("for rdma_gid = 255; this host has"), std::string::npos) << message;
  EXPECT_NE(message.find(" with GID "), std::string::npos) << message;
}

TEST_P(DeviceContract, AnArenaTooLargeToPinIsRefused) {
  const ExposedMemory unmapped{.size = uint64_t{1} << 46};
  const Result<std::unique_ptr<Fabric>> fabric = make_fabric(rig.settings, {}, unmapped);
  if (fabric.ok()) GTEST_SKIP() << "this device pages on demand";
  EXPECT_NE(fabric.error().message.find("lower memory_limit"), std::string::npos);
}

TEST_P(DeviceContract, ALowMemlockLimitIsNamedWithItsMend) {
  const auto start_under_a_low_limit = [&] {
    const rlimit low{64 << 10, 64 << 10};
    constexpr uid_t kNobody = 65534;  // The limit does not bind root.
    if (setrlimit(RLIMIT_MEMLOCK, &low) != 0 || (geteuid() == 0 && setuid(kNobody) != 0)) _exit(2);
    try {
      form({kOne, kTwo});
    } catch (const std::runtime_error& error) {
      std::cerr << error.what();
    }
    _exit(1);
  };
  EXPECT_EXIT(start_under_a_low_limit(), testing::ExitedWithCode(1),
              "the memlock limit is 0.1 MiB: set LimitMEMLOCK=infinity");
}

FabricChoice simulated(const char* name, const SimNetworkOptions& options) {
  return {.name = name, .simulated = options};
}

const auto kLocal =
    testing::Values(FabricChoice{"shm", FabricKind::kShm}, FabricChoice{"tcp", FabricKind::kTcp});
const auto kSimulated = testing::Values(
    simulated("mixed", {.tear_chance = 0.7}), simulated("immediate", {.immediate_chance = 0.5}),
    simulated("served", {.traits = {.one_sided = false, .cpu_atomics = true}}),
    simulated("owner", {.owner_serves_cas = true}),
    simulated("nic", {.traits = {.one_sided = true, .cpu_atomics = false}}));

INSTANTIATE_TEST_SUITE_P(Local, Contract, kLocal, testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Local, HostContract, kLocal, testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Rdma, Contract, testing::ValuesIn(rdma_choices()),
                         testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Rdma, HostContract, testing::ValuesIn(rdma_choices()),
                         testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Rdma, DeviceContract, testing::ValuesIn(rdma_choices()),
                         testing::PrintToStringParamName());
INSTANTIATE_TEST_SUITE_P(Simulated, Contract, kSimulated, testing::PrintToStringParamName());

}  // namespace
}  // namespace tactus
