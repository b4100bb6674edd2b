// The client and the node's service, over real gRPC, against scripted engines.
#include <arpa/inet.h>
#include <sys/socket.h>
#include <unistd.h>

#include <atomic>
#include <set>
#include <thread>

#include "common/routing.h"
#include "common/wire/builtins.h"
#include "common/wire/calls.h"
#include "server/node/calls/client_account.h"
#include "server/node/service/call_batch.h"
#include "tactus/v1/tactus.grpc.pb.h"
#include "tests/client/scripted_cluster.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;
using enum ErrorCode;

const CallOptions kAtFirst{.home = Home::of_partition(0)};

CallOptions at_first(Delivery delivery, Duration timeout = kPatience) {
  return {Home::of_partition(0), delivery, timeout};
}

void echo(Call& call) { answer(call, std::string(call.args[0])); }

// A loopback port of this test's that accepts connections and says nothing, like a paused process;
// or one that refuses them.
class DeadPort {
 public:
  explicit DeadPort(bool accepts) {
    sockaddr_in where{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof where;
    EXPECT_EQ(bind(fd_, reinterpret_cast<sockaddr*>(&where), size), 0);
    EXPECT_EQ(getsockname(fd_, reinterpret_cast<sockaddr*>(&where), &size), 0);
    EXPECT_TRUE(!accepts || listen(fd_, 16) == 0);
    address = "127.0.0.1:" + std::to_string(ntohs(where.sin_port));
  }
  ~DeadPort() { close(fd_); }

  std::string address;

 private:
  int fd_ = socket(AF_INET, SOCK_STREAM, 0);
};

class Dispatch : public testing::Test {
 protected:
  ScriptedCluster cluster_;
  Client client_ = cluster_.connect();
};

TEST_F(Dispatch, CarriesACallAndItsReply) {
  const std::string binary("a\0\xff", 3);
  auto reply = start_call(client_, {.home = Home::of_partition(1)}, {binary, ""});
  Call& call = cluster_.second.take();
  EXPECT_EQ(call.procedure, "work");
  EXPECT_EQ(std::vector(call.args.begin(), call.args.end()),
            (std::vector<std::string_view>{binary, ""}));
  EXPECT_EQ(call.home, PartitionId{1});
  EXPECT_NE(call.identity.client, 0U);
  EXPECT_FALSE(call.identity.resent);
  EXPECT_EQ(call.identity.known_epoch, Epoch{ScriptedCluster::kFirstEpoch});
  call.conflicts = 3;
  answer(call, binary, 42);
  const Reply got = reply.get();
  EXPECT_EQ(must(got), binary);
  EXPECT_EQ(got.epoch, 42U);
  EXPECT_EQ(got.conflicts, 3U);
}

TEST_F(Dispatch, RoutesARowByTheCatalogue) {
  std::atomic<int> listings = 0;
  const auto script = [&](std::string node) {
    return [&listings, node = std::move(node)](Call& call) {
      if (call.procedure != wire::kListTables) return answer(call, node);
      ++listings;
      answer(call, std::string(wire::encode(wire::TableList{{{"t", {}}}}).view()));
    };
  };
  cluster_.first.script(script("0"));
  cluster_.second.script(script("1"));
  for (int i = 0; i < 20; ++i) {
    const std::string key = std::to_string(i);
    EXPECT_EQ(must(client_.call("work", {}, {.home = {"t", key}})),
              std::to_string(raw(partition_of({}, key, hash_key(key), 2))));
  }
  EXPECT_LT(listings, 10);
  EXPECT_TRUE(succeeds(client_.call("work", {}, {.home = {"unknown", "k"}})));
  EXPECT_TRUE(fails(client_.call("work", {}, {.home = Home::of_partition(2)}), kInvalidArgument,
                    "no partition 2"));
}

TEST_F(Dispatch, ResendsUnderTheSameIdentityWhenASilentNodeIsReplaced) {
  auto reply = start_call(client_, kAtFirst);
  Call& original = cluster_.first.take();
  const CallIdentity identity = original.identity;
  cluster_.change([](v1::ClusterStatus& status) { status.set_committed_epoch(50); });
  cluster_.fail_over();

  Call& copy = cluster_.second.take();
  EXPECT_TRUE(copy.identity.resent);
  EXPECT_EQ(copy.home, PartitionId{0});
  EXPECT_EQ(std::tie(copy.identity.client, copy.identity.slot, copy.identity.sequence,
                     copy.identity.known_epoch),
            std::tie(identity.client, identity.slot, identity.sequence, identity.known_epoch));
  answer(original, "late, to a stream that has gone");
  answer(copy, "recorded");
  EXPECT_EQ(must(reply.get()), "recorded");
}

TEST_F(Dispatch, FollowsANodeThatRestartsElsewhere) {
  auto reply = start_call(client_, kAtFirst);
  while (cluster_.first.held() == 0) std::this_thread::sleep_for(1ms);
  cluster_.first.stop();
  ScriptedNode restarted;
  cluster_.change([&](v1::ClusterStatus& status) {
    status.mutable_nodes(0)->set_address(restarted.address());
  });
  Call& copy = restarted.take();
  EXPECT_TRUE(copy.identity.resent);
  answer(copy, "done");
  EXPECT_EQ(must(reply.get()), "done");
}

TEST_F(Dispatch, ACallThatWasRefusedHasNotRun) {
  auto reply = start_call(client_, at_first(Delivery::kAtMostOnce));
  answer_error(cluster_.first.take(), kUnavailable, true, Refusal::kWrongNode);
  answer(cluster_.first.take(), "a job may be sent again after a refusal");
  EXPECT_TRUE(succeeds(reply.get()));

  reply = start_call(client_, kAtFirst);
  answer_error(cluster_.first.take(), kUnavailable, true, Refusal::kForgotten, 900);
  Call& anew = cluster_.first.take();
  EXPECT_FALSE(anew.identity.resent);
  EXPECT_EQ(anew.identity.known_epoch, Epoch{900});
  answer(anew);
  EXPECT_TRUE(succeeds(reply.get()));
}

TEST_F(Dispatch, OnceACopyMayHaveRunOnlyASettledOutcomeIsReported) {
  auto reply = start_call(client_, kAtFirst);
  answer_error(cluster_.first.take(), kUnknownOutcome, false);
  answer_error(cluster_.first.take(), kConflict, false);
  answer_error(cluster_.first.take(), kUnavailable, false, Refusal::kWrongNode);
  Call& last = cluster_.first.take();
  EXPECT_TRUE(last.identity.resent);
  answer_error(last, kAborted, true);
  EXPECT_TRUE(fails(reply.get(), kAborted));

  reply = start_call(client_, kAtFirst);
  answer_error(cluster_.first.take(), kUnknownOutcome, false);
  answer_error(cluster_.first.take(), kUnavailable, false, Refusal::kForgotten);
  EXPECT_TRUE(fails(reply.get(), kUnknownOutcome));
}

TEST_F(Dispatch, ACallThatSurelyFailedIsSentAsANewOne) {
  auto reply = start_call(client_, kAtFirst);
  Call& aborted = cluster_.first.take();
  const uint64_t sequence = aborted.identity.sequence;
  answer_error(aborted, kUnavailable, true);
  Call& anew = cluster_.first.take();
  EXPECT_GT(anew.identity.sequence, sequence);
  EXPECT_FALSE(anew.identity.resent);
  answer(anew);
  EXPECT_TRUE(succeeds(reply.get()));
}

TEST_F(Dispatch, AJobIsNeverResentAndAReadIsResentFreely) {
  auto job = start_call(client_, at_first(Delivery::kAtMostOnce, Duration::max()));
  Call& running = cluster_.first.take();
  EXPECT_EQ(running.deadline, kNever);
  auto read = start_call(client_, at_first(Delivery::kReadOnly));
  Call& reading = cluster_.first.take();
  EXPECT_EQ(running.identity.client + reading.identity.client, 0U);

  cluster_.fail_over();
  EXPECT_TRUE(fails(job.get(), kUnknownOutcome));
  answer(cluster_.second.take(), "read");
  EXPECT_EQ(must(read.get()), "read");
  EXPECT_EQ(cluster_.second.held(), 0U);
  answer(running);
  answer(reading);
}

TEST_F(Dispatch, ReusesTheSlotFreedLastForEachHome) {
  std::vector<std::future<Reply>> replies;
  std::vector<Call*> calls;
  for (uint32_t slot = 0; slot < 3; ++slot) {
    replies.push_back(start_call(client_, kAtFirst));
    calls.push_back(&cluster_.first.take());
    EXPECT_EQ(calls.back()->identity.slot, slot);
  }
  const uint64_t sequence = calls[1]->identity.sequence;
  for (const size_t i : {2, 0, 1}) {
    answer(*calls[i]);
    replies[i].wait();
  }
  replies.push_back(start_call(client_, kAtFirst));
  Call& reuser = cluster_.first.take();
  EXPECT_EQ(reuser.identity.slot, 1U);
  EXPECT_GT(reuser.identity.sequence, sequence);
  replies.push_back(start_call(client_, {.home = Home::of_partition(1)}));
  Call& elsewhere = cluster_.second.take();
  EXPECT_EQ(elsewhere.identity.slot, 0U);
  answer(reuser);
  answer(elsewhere);
}

TEST_F(Dispatch, ADeadlineSaysWhetherTheCallMayHaveRun) {
  auto connected = start_call(client_, kAtFirst);
  answer(cluster_.first.take());
  connected.wait();
  auto write = start_call(client_, at_first(Delivery::kExactlyOnce, 500ms));
  auto read = start_call(client_, at_first(Delivery::kReadOnly, 500ms));
  EXPECT_TRUE(fails(write.get(), kUnknownOutcome, cluster_.first.address()));
  EXPECT_TRUE(fails(read.get(), kUnavailable, "has not answered"));

  const DeadPort paused(true);
  cluster_.change(
      [&](v1::ClusterStatus& status) { status.mutable_nodes(0)->set_address(paused.address); });
  EXPECT_TRUE(fails(cluster_.connect({.timeout = 300ms}).call("work", {}, kAtFirst), kUnavailable,
                    "no effect"));
}

TEST_F(Dispatch, WaitsForAClusterThatIsNotServing) {
  cluster_.change([](v1::ClusterStatus& status) {
    status.set_serving(false);
    status.set_problem("start node 2");
  });
  Client client = cluster_.connect();
  auto patient = start_call(client, kAtFirst);
  EXPECT_TRUE(fails(client.call("work", {}, at_first(Delivery::kExactlyOnce, 1s)), kUnavailable,
                    "start node 2"));
  cluster_.change([](v1::ClusterStatus& status) { status.set_serving(true); });
  answer(cluster_.first.take());
  EXPECT_TRUE(succeeds(patient.get()));
}

TEST_F(Dispatch, ResendsNothingToAnotherCluster) {
  auto reply = start_call(client_, kAtFirst);
  Call& call = cluster_.first.take();
  cluster_.change([](v1::ClusterStatus& status) { status.set_cluster_id("second"); });
  EXPECT_TRUE(fails(reply.get(), kUnknownOutcome, "another cluster"));
  answer(call);
}

TEST_F(Dispatch, AWrongAddressIsAClearError) {
  for (const bool accepts : {false, true}) {
    const DeadPort port(accepts);
    Client client = must(Client::connect({.cluster = port.address, .timeout = 300ms}));
    EXPECT_TRUE(fails(client.put("t", "k", "v"), kUnavailable, "coordinator"));
    EXPECT_TRUE(fails(client.status(), kUnavailable, port.address));
  }
  EXPECT_TRUE(fails(must(Client::connect({.cluster = cluster_.first.address()})).status(),
                    kUnavailable, "not a Tactus coordinator"));
  EXPECT_TRUE(fails(Client::connect({.cluster = "no-port"}), kInvalidArgument, "no-port"));
  EXPECT_TRUE(fails(Client::connect({.cluster = cluster_.address() + ","}), kInvalidArgument));
}

TEST_F(Dispatch, ASilentCoordinatorHidesNoOther) {
  const DeadPort paused(true);
  cluster_.first.script(echo);
  Client client = must(Client::connect({.cluster = paused.address + ", " + cluster_.address()}));
  EXPECT_EQ(must(client.call("work", {"x"}, kAtFirst)), "x");
  EXPECT_EQ(must(client.status()).nodes.size(), 2U);
}

TEST_F(Dispatch, HoldsBackCallsBeyondItsBound) {
  Client client = cluster_.connect({.timeout = kPatience, .max_calls_in_flight = 2});
  auto one = start_call(client, kAtFirst);
  auto two = start_call(client, kAtFirst);
  EXPECT_TRUE(fails(client.call("work", {}, at_first(Delivery::kExactlyOnce, 50ms)), kUnavailable,
                    "not sent"));
  auto waiting = std::async(std::launch::async, [&] { return client.call("work", {}, kAtFirst); });
  for (int i = 0; i < 3; ++i) answer(cluster_.first.take());
  for (std::future<Reply>* const reply : {&one, &two, &waiting})
    EXPECT_TRUE(succeeds(reply->get()));
}

TEST_F(Dispatch, RefusesWhatIsTooLargeAndCarriesWhatIsNot) {
  cluster_.first.script(echo);
  const std::string large(kMaxResultBytes, 'x');
  EXPECT_TRUE(must(client_.call("work", {large}, kAtFirst)) == large);
  EXPECT_TRUE(fails(client_.call("work", {large, large, large, large}), kTooLarge));
  EXPECT_TRUE(fails(client_.call(std::string(kMaxNameBytes + 1, 'p')), kTooLarge));
  EXPECT_TRUE(fails(client_.call("work", std::vector<std::string_view>(wire::kMaxCallArgs + 1)),
                    kTooLarge));
}

TEST_F(Dispatch, ThreadsAndCallbacksEachGetTheirOwnReplies) {
  cluster_.first.script(echo);
  cluster_.second.script(echo);
  constexpr int kThreads = 4;
  constexpr int kCalls = 3000;
  Client client = cluster_.connect({.timeout = kPatience, .max_calls_in_flight = 100});
  std::atomic<int> matched = 0;
  const auto issue = [&](int thread) {
    for (int i = 0; i < kCalls; ++i) {
      const std::string text = std::to_string(thread * kCalls + i);
      client.call_async("work", {text}, {}, [&, text](Reply& first) {
        client.call_async("work", {must(first)}, {},
                          [&, text](Reply& second) { matched += must(second) == text; });
      });
    }
  };
  {
    std::vector<std::jthread> threads;
    threads.reserve(kThreads);
    for (int thread = 0; thread < kThreads; ++thread) threads.emplace_back(issue, thread);
  }
  client.drain();
  EXPECT_EQ(matched, kThreads * kCalls);
}

TEST_F(Dispatch, ACallbackThatWouldWaitIsRefused) {
  cluster_.first.script(echo);
  Result<void> inner;
  client_.call_async("work", {"x"}, kAtFirst,
                     [&](Reply& /*reply*/) { inner = client_.put("t", "k", "v"); });
  client_.drain();
  EXPECT_TRUE(fails(inner, kInvalidArgument, "call_async"));
}

TEST_F(Dispatch, AClientMayVanishWithCallsInFlight) {
  std::optional<Client> client = cluster_.connect();
  auto reply = start_call(*client, kAtFirst, {"still readable"});
  Call& orphan = cluster_.first.take();
  client.reset();
  EXPECT_TRUE(fails(reply.get(), kUnknownOutcome, "destroyed"));
  EXPECT_EQ(orphan.args[0], "still readable");
  answer(orphan);
  cluster_.first.script(echo);
  EXPECT_EQ(must(client_.call("work", {"x"}, kAtFirst)), "x");
}

TEST_F(Dispatch, ATransactionReleasesItsSnapshotWhereItOpenedIt) {
  cluster_.fail_over();
  Client client = cluster_.connect();
  auto begun =
      std::async(std::launch::async, [&] { return must(client.begin({Isolation::kSnapshot})); });
  Call& open = cluster_.second.take();
  EXPECT_EQ(open.kind, CallKind::kOpenSnapshot);
  const std::optional<PartitionId> home = open.home;
  answer(open, "", 77);
  Transaction txn = begun.get();
  EXPECT_TRUE(succeeds(txn.commit()));
  EXPECT_EQ(txn.epoch(), 77U);
  Call& release = cluster_.second.take();
  EXPECT_EQ(std::tie(release.kind, release.snapshot, release.home),
            std::tuple(CallKind::kReleaseSnapshot, Epoch{77}, home));
  answer(release);
}

TEST_F(Dispatch, ACheckOfCopiesNamesTheOneThatDiffers) {
  cluster_.change([](v1::ClusterStatus& status) {
    status.mutable_partitions(0)->add_backups(2);
    status.mutable_partitions(1)->add_backups(1);
  });
  // Each copy has two pages, and node 1's last of partition 1 is wrong.
  const auto script = [](bool damaged) {
    return [damaged](Call& call) {
      wire::WalkRequest request;
      Buffer result = wire::encode(wire::TableList{{{"t", {}}}});
      if (call.procedure == wire::kDigest && wire::decode(call.args[0], request)) {
        const bool last = !request.resume.empty();
        const bool wrong = damaged && last && request.partition == 1;
        result = wire::encode(wire::DigestPage{3, last ? "" : "more", wrong ? 8U : 7U});
      }
      answer(call, std::string(result.view()));
    };
  };
  cluster_.first.script(script(true));
  cluster_.second.script(script(false));
  const CopyCheck check = must(must(client_.snapshot()).check_copies());
  EXPECT_EQ(check.rows, 12U);
  EXPECT_EQ(check.copies, 2U);
  ASSERT_EQ(check.differences.size(), 1U);
  EXPECT_TRUE(check.differences[0].starts_with("partition 1 of table \"t\" differs"));
}

TEST_F(Dispatch, ACheckOfCopiesDoesNotWaitForANodeThatIsDown) {
  cluster_.fail_over();
  cluster_.change([](v1::ClusterStatus& status) { status.mutable_partitions(0)->add_backups(1); });
  cluster_.second.script([](Call& call) {
    const Buffer result = call.procedure == wire::kDigest
                              ? wire::encode(wire::DigestPage{3, "", 7U})
                              : wire::encode(wire::TableList{{{"t", {}}}});
    answer(call, std::string(result.view()));
  });
  const Result<CopyCheck> check = must(client_.snapshot()).check_copies();
  ASSERT_FALSE(check.ok());
  EXPECT_EQ(check.error().code, ErrorCode::kUnavailable);
  EXPECT_NE(check.error().message.find("node 1 is down"), std::string::npos);
}

TEST_F(Dispatch, ACountGoesOnFromWhereItsSnapshotEndedAndWarningsReachTheClient) {
  cluster_.change([](v1::ClusterStatus& status) {
    v1::Warning& warning = *status.add_warnings();
    warning.set_kind("refusing_writes");
    warning.set_node(2);
    warning.set_message("full");
  });
  const std::vector<ClusterWarning> warnings = must(client_.status()).warnings;
  ASSERT_EQ(warnings.size(), 1U);
  EXPECT_EQ(std::tie(warnings[0].kind, warnings[0].node, warnings[0].message),
            std::tuple("refusing_writes", 2U, "full"));

  // Each partition has two pages, and the first request for the second finds its snapshot gone.
  const auto script = [refused = false](Call& call) mutable {
    wire::WalkRequest request;
    Buffer result = wire::encode(wire::TableList{{{"t", {}}}});
    if (call.procedure == wire::kCount && wire::decode(call.args[0], request)) {
      const bool last = !request.resume.empty();
      if (last && !std::exchange(refused, true))
        return answer_error(call, ErrorCode::kTooOld, true);
      result = wire::encode(wire::CountPage{3, last ? "" : "more", 100});
    }
    answer(call, std::string(result.view()));
  };
  cluster_.first.script(script);
  cluster_.second.script(script);
  const std::vector<TableStats> tables = must(client_.table_stats());
  ASSERT_EQ(tables.size(), 1U);
  EXPECT_EQ(std::tie(tables[0].name, tables[0].rows, tables[0].bytes), std::tuple("t", 12U, 400U));
}

// The service as a client with only the generated stubs sees it.
struct RawStream {
  explicit RawStream(const ScriptedNode& node)
      : stub(v1::Database::NewStub(make_channel(node.address()))),
        stream(stub->RunBatches(&context)) {}

  void send(uint64_t id, size_t calls = 1, const std::string& arg = "") const {
    v1::CallBatch batch;
    for (size_t i = 0; i < calls; ++i) {
      batch.add_calls()->set_id(id + i);
      batch.mutable_calls(static_cast<int>(i))->add_args(arg);
    }
    stream->Write(batch);
  }

  // Ends the stream, and returns the ids of its replies.
  std::set<uint64_t> finish(grpc::StatusCode expected = grpc::OK) const {
    stream->WritesDone();
    std::set<uint64_t> ids;
    for (v1::ReplyBatch batch; stream->Read(&batch);) {
      for (const v1::Reply& reply : batch.replies()) ids.insert(reply.id());
    }
    EXPECT_EQ(stream->Finish().error_code(), expected);
    return ids;
  }

  std::unique_ptr<v1::Database::Stub> stub;
  grpc::ClientContext context;
  std::unique_ptr<grpc::ClientReaderWriter<v1::CallBatch, v1::ReplyBatch>> stream;
};

v1::Reply run_once(const ScriptedNode& node, const v1::Call& call) {
  grpc::ClientContext context;
  v1::Reply reply;
  EXPECT_TRUE(
      v1::Database::NewStub(make_channel(node.address()))->Run(&context, call, &reply).ok());
  return reply;
}

TEST(Service, APortInUseIsAClearError) {
  ScriptedNode node;
  EXPECT_TRUE(fails(NodeService::start(node.address(), node), kIo, "in use"));
}

TEST(Service, StopsReadingAtEachBound) {
  for (const ServiceLimits& limits :
       {ServiceLimits{.stream_calls = 2}, ServiceLimits{.node_calls = 2},
        ServiceLimits{.stream_bytes = 2000}, ServiceLimits{.node_bytes = 2000}}) {
    ScriptedNode node(limits);
    const RawStream raw(node);
    for (uint64_t id = 0; id < 6; ++id) raw.send(id, 1, std::string(1000, 'x'));
    for (int round = 0; round < 3; ++round) {
      Call& one = node.take();
      Call& two = node.take();
      std::this_thread::sleep_for(20ms);  // Time for a third to be read, were it allowed.
      EXPECT_EQ(node.held(), 0U);
      answer(one);
      answer(two);
    }
    EXPECT_EQ(raw.finish().size(), 6U);
  }
}

TEST(Service, AnUnreadStreamLosesNoReplyAndStopsOnlyItself) {
  ScriptedNode node({.stream_reply_bytes = 25'000, .node_reply_bytes = 100'000});
  const RawStream unread(node);
  unread.send(0, 3);
  const std::array calls{&node.take(), &node.take(), &node.take()};
  answer(*calls[0], std::string(kMaxValueBytes * 3, 'v'));
  answer(*calls[1], std::string(kMaxValueBytes * 3, 'v'));
  const RawStream other(node);
  other.send(0);
  Call& call = node.take();
  EXPECT_TRUE(call.replies->has_room());
  answer(call);
  EXPECT_EQ(other.finish().size(), 1U);
  answer(*calls[2], "last");
  size_t bytes = 0;
  for (v1::ReplyBatch batch; bytes < 6 * kMaxValueBytes && unread.stream->Read(&batch);) {
    for (const v1::Reply& reply : batch.replies()) bytes += reply.value().size();
    ASSERT_FALSE(batch.replies(0).has_error());
  }
  EXPECT_EQ(unread.finish(), std::set<uint64_t>{2});
}

TEST(Service, CancelsAnUnreadStreamThatFillsTheNode) {
  ScriptedNode node({.node_reply_bytes = 100'000, .longest_unread = 1ms});
  const RawStream unread(node);
  const RawStream other(node);
  other.send(0);
  Call& waiting = node.take();
  constexpr size_t kCalls = 32;  // Far more than gRPC and the sockets take in.
  unread.send(0, kCalls);
  for (size_t i = 0; i < kCalls; ++i) answer(node.take(), std::string(kMaxValueBytes * 3, 'v'));
  const auto deadline = std::chrono::steady_clock::now() + kPatience;
  while (!waiting.replies->has_room() && std::chrono::steady_clock::now() < deadline)
    std::this_thread::sleep_for(1ms);
  EXPECT_TRUE(waiting.replies->has_room());
  EXPECT_LT(unread.finish(grpc::CANCELLED).size(), kCalls);
  answer(waiting);
  EXPECT_EQ(other.finish().size(), 1U);
}

TEST(Service, ReadOnlyCredentialsReleaseNoOutcomes) {
  for (const Privilege caller : {Privilege::kReadOnly, Privilege::kReadWrite}) {
    struct Owner final : CallOwner {
      void on_replies(std::span<Call* const> /*calls*/) override {}
    } owner;
    Buffer body;
    wire::append_call_body(body, "", std::array<std::string_view, 1>{"\x01"});
    CallBatch batch;
    wire::append_to_batch(batch.bytes(),
                          {.kind = wire::CallKind::kReleaseOutcomes,
                           .home = 0,
                           .identity = {.client = 7, .sequence = 1}},
                          body.view());
    ASSERT_TRUE(batch.parse_batch(owner, {}).ok());
    batch.restrict_to(caller);
    EXPECT_EQ(batch.calls().front().error.has_value(), caller == Privilege::kReadOnly);
  }
}

TEST(Release, AClosingClientKeepsTheSlotOfACopyThatWasNeverAnswered) {
  ScriptedCluster cluster;
  std::vector<std::string> released;
  Call* straggler = nullptr;
  {
    Client client = cluster.connect();
    auto answered = start_call(client, {.home = Home::of_partition(0)});
    Call& first = cluster.first.take();
    auto lost = start_call(client, {.home = Home::of_partition(0), .timeout = 500ms});
    straggler = &cluster.first.take();
    answer(first);
    EXPECT_TRUE(answered.get().ok());
    EXPECT_FALSE(lost.get().ok());
    cluster.first.script([&](Call& call) {
      if (call.kind == CallKind::kReleaseOutcomes) released.emplace_back(call.args.front());
      answer(call);
    });
  }
  EXPECT_EQ(straggler->identity.slot, 1U);
  EXPECT_EQ(released, std::vector{std::string(1, '\0')});
  answer(*straggler);
}

TEST(Service, RefusesSingleCallsAndStreamsBeyondItsBounds) {
  ScriptedNode node({.node_calls = 1, .streams = 1});
  const RawStream raw(node);
  raw.send(1);
  Call& call = node.take();
  EXPECT_EQ(run_once(node, {}).error().code(), v1::Error::UNAVAILABLE);
  EXPECT_TRUE(RawStream(node).finish(grpc::RESOURCE_EXHAUSTED).empty());
  answer(call);
  EXPECT_EQ(raw.finish().size(), 1U);
}

TEST(Service, AnInvalidCallGetsAnErrorAndDoesNotRun) {
  ScriptedNode node;
  const auto error_of = [&](const std::function<void(v1::Call&)>& spoil) {
    v1::Call call;
    spoil(call);
    const v1::Reply reply = run_once(node, call);
    EXPECT_TRUE(reply.settled());
    return reply.error().code();
  };
  using Call = v1::Call;
  EXPECT_EQ(error_of([](Call& c) { c.set_home(65536); }), v1::Error::INVALID_ARGUMENT);
  EXPECT_EQ(error_of([](Call& c) { c.set_kind(static_cast<Call::Kind>(256)); }),
            v1::Error::INVALID_ARGUMENT);
  EXPECT_EQ(error_of([](Call& c) { c.set_kind(Call::RELEASE_SNAPSHOT); }),
            v1::Error::INVALID_ARGUMENT);
  EXPECT_EQ(error_of([](Call& c) { c.mutable_identity()->set_client(1); }),
            v1::Error::INVALID_ARGUMENT);
  EXPECT_EQ(error_of([](Call& c) { c.set_procedure(std::string(256, 'p')); }),
            v1::Error::TOO_LARGE);
  EXPECT_EQ(error_of([](Call& c) {
              for (size_t i = 0; i <= wire::kMaxCallArgs; ++i) c.add_args();
            }),
            v1::Error::TOO_LARGE);
  EXPECT_EQ(node.held(), 0U);
}

TEST(Service, ABadBatchEndsItsStreamAfterTheCallsBeforeIt) {
  ScriptedNode node;
  const RawStream oversized(node);
  oversized.send(5);
  oversized.send(100, wire::kMaxBatchCalls + 1);
  answer(node.take());
  EXPECT_EQ(oversized.finish(grpc::RESOURCE_EXHAUSTED), std::set<uint64_t>{5});

  const RawStream malformed(node);
  v1::CallBatch batch;
  batch.GetReflection()->MutableUnknownFields(&batch)->AddLengthDelimited(1,
                                                                          "\x1a\x7f"
                                                                          "cut short");
  malformed.stream->Write(batch);
  EXPECT_TRUE(malformed.finish(grpc::INVALID_ARGUMENT).empty());
  EXPECT_EQ(node.held(), 0U);
}

}  // namespace
}  // namespace tactus
