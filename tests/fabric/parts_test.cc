// What is particular to one fabric, and the decoders that they share.

#include <gtest/gtest.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include <array>
#include <set>

#include "server/fabric/framed_stream.h"
#include "server/fabric/peer_directory.h"
#include "server/fabric/verbs/device.h"
#include "server/fabric/verbs/op_queue.h"
#include "tests/fabric/rig.h"

namespace tactus {
namespace {

constexpr NodeId kOne{1};
constexpr NodeId kTwo{2};

using Strings = std::vector<std::string>;

#define EXPECT_SAYS(result, words)                                     \
  do {                                                                 \
    const std::string said = message_of(result);                       \
    EXPECT_NE(said.find(words), std::string::npos) << "got: " << said; \
  } while (false)

// An arena of exactly its size, so that AddressSanitizer sees any access outside it.
struct Talker {
  std::vector<uint64_t> words = std::vector<uint64_t>(64, 7);
  FramedStream stream{kOne, {reinterpret_cast<char*>(words.data()), words.size() * 8}};
  Recorder seen;
};

std::string take_all(FramedStream& stream) {
  std::string bytes(stream.outgoing().front());
  stream.outgoing().pop(bytes.size());
  return bytes;
}

Result<void> feed_in_pieces(Talker& talker, std::string_view bytes, Random& random) {
  while (!bytes.empty()) {
    const std::string piece(bytes.substr(0, random.between(1, uint64_t{1} << random.below(9))));
    TACTUS_TRY(talker.stream.receive(piece, talker.seen));
    bytes.remove_prefix(piece.size());
  }
  return {};
}

// Queues a message, a batch and an empty message.
void ask(Talker& asker, std::array<uint64_t, 3>& results) {
  asker.stream.send("head ", "body");
  const std::array ops{RemoteOp::cas(Offset{8}, 7, 9, &results[0]),
                       RemoteOp::read(Offset{0}, 16, &results[1])};
  asker.stream.request(ops, 77);
  asker.stream.send({}, {});
}

TEST(FramedStream, TheStreamMayBeCutAnywhere) {
  for (uint64_t seed = 0; seed < 300; ++seed) {
    Random random(seed);
    Talker asker;
    Talker owner;
    std::array<uint64_t, 3> results{};
    ask(asker, results);
    must(feed_in_pieces(owner, take_all(asker.stream), random));
    must(feed_in_pieces(asker, take_all(owner.stream), random));
    ASSERT_EQ(owner.seen.messages[kOne], (Strings{"head body", ""}));
    ASSERT_EQ(asker.seen.tickets, std::vector<uint64_t>{77});
    ASSERT_EQ(results, (std::array<uint64_t, 3>{7, 7, 9}));
  }
}

TEST(FramedStream, FuzzedStreamsAreRefusedOrStayInBounds) {
  int refusals = 0;
  for (uint64_t seed = 0; seed < 4000; ++seed) {
    Random random(seed);
    const auto damage = [&](std::string bytes) {
      for (uint64_t flips = random.below(3); flips > 0 && !bytes.empty(); --flips) {
        char& byte = bytes[random.below(bytes.size())];
        byte = static_cast<char>(byte ^ (1 << random.below(8)));
      }
      return bytes;
    };
    Talker asker;
    Talker owner;
    struct {
      std::array<uint64_t, 3> results{};
      uint64_t guard = 5;
    } landing;
    ask(asker, landing.results);
    refusals += !feed_in_pieces(owner, damage(take_all(asker.stream)), random).ok() ||
                !feed_in_pieces(asker, damage(take_all(owner.stream)), random).ok();
    ASSERT_EQ(landing.guard, 5U) << seed;
    ASSERT_LE(asker.seen.tickets.size(), 1U) << seed;
  }
  EXPECT_GT(refusals, 400);
}

TEST(FramedStream, RefusesWhatNoPeerSends) {
  const auto frame = [](FrameKind kind, size_t declared, size_t present) {
    std::string bytes(kFrameHeaderBytes + present, '\0');
    write_frame_header(bytes.data(), kind, declared);
    return bytes;
  };
  for (const std::string& bytes : {frame(FrameKind::kMessage, kMaxMessageBytes + 1, 0),
                                   frame(FrameKind::kReply, 8, 8), frame(FrameKind::kRequest, 0, 0),
                                   frame(FrameKind::kRequest, 33, 33), frame(FrameKind{}, 0, 0)}) {
    Talker talker;
    EXPECT_SAYS(talker.stream.receive(bytes, talker.seen), "damaged frame");
  }
}

TEST(FramedStream, ServesNothingOfABatchThatLeavesTheArena) {
  Talker asker;
  Talker owner;
  uint64_t old = 0;
  const std::array ops{RemoteOp::cas(Offset{0}, 7, 9, &old),
                       RemoteOp::cas(Offset{512}, 0, 1, &old)};
  asker.stream.request(ops, 1);
  EXPECT_SAYS(owner.stream.receive(take_all(asker.stream), owner.seen),
              "offset 512 does not fit an arena of 512 bytes");
  EXPECT_EQ(owner.words[0], 7U);
}

TEST(PeerDirectory, AdmitsOnlyAMemberWithTheSecretOfThisView) {
  const PeerDirectory host(FabricKind::kTcp, {ViewNumber{3}, kOne, {kOne, kTwo}, 2});
  PeerDirectory guest(FabricKind::kTcp, {ViewNumber{3}, kTwo, {kOne, kTwo}, 2});
  must(guest.add_peers({{kOne, host.connection_info("here")}}));
  EXPECT_EQ(guest.transport_address_of(kOne), "here");
  const PeerHello hello = guest.hello_to(kOne, 1);
  EXPECT_TRUE(host.admits(hello));
  for (size_t byte = 0; byte < sizeof hello; ++byte) {
    PeerHello forged = hello;
    reinterpret_cast<unsigned char*>(&forged)[byte] ^= 2;
    EXPECT_FALSE(host.admits(forged)) << byte;
  }
}

TEST(PeerDirectory, NamesTheSettingThatDiffers) {
  PeerDirectory directory(FabricKind::kTcp, {ViewNumber{3}, kOne, {kOne, kTwo}, 2});
  const auto info = [](FabricKind kind, unsigned workers) {
    return PeerDirectory(kind, {ViewNumber{3}, kTwo, {kOne, kTwo}, workers}).connection_info("");
  };
  EXPECT_SAYS(directory.add_peers({{kTwo, info(FabricKind::kShm, 2)}}), "the same `fabric`");
  EXPECT_SAYS(directory.add_peers({{kTwo, info(FabricKind::kTcp, 4)}}), "has 4 workers, not 2");
}

Result<std::unique_ptr<Fabric>> tcp_fabric_at(const std::string& address) {
  return make_fabric({.fabric = FabricKind::kTcp}, {.id = kOne, .fabric_address = address}, {});
}

TEST(Tcp, BadAddressesAreExplained) {
  for (const char* address : {"", "127.0.0.1", ":80", "127.0.0.1:", "127.0.0.1:65536"}) {
    EXPECT_SAYS(tcp_fabric_at(address), "write it as HOST:PORT");
  }
  EXPECT_SAYS(tcp_fabric_at("0.0.0.0:0"), "wildcard");
}

TEST(Tcp, APortInUseIsNamed) {
  const FileDescriptor holder(socket(AF_INET, SOCK_STREAM, 0));
  sockaddr_in bound{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  socklen_t length = sizeof bound;
  ASSERT_EQ(bind(holder.get(), reinterpret_cast<sockaddr*>(&bound), length), 0);
  ASSERT_EQ(listen(holder.get(), 1), 0);
  ASSERT_EQ(getsockname(holder.get(), reinterpret_cast<sockaddr*>(&bound), &length), 0);
  const std::string address = "127.0.0.1:" + std::to_string(ntohs(bound.sin_port));
  EXPECT_SAYS(tcp_fabric_at(address), address + "\": Address already in use; stop what uses");
}

TEST(Tcp, CallersWithoutTheSecretAreDroppedAndHoldNobodyUp) {
  Rig rig({.kind = FabricKind::kTcp});
  RigNode& one = rig.start(kOne);
  RigNode& two = rig.start(kTwo);
  const auto infos = rig.open_view();
  PeerDirectory reader(FabricKind::kTcp, {ViewNumber{1}, kOne, {kOne, kTwo}});
  must(reader.add_peers(infos));
  sockaddr_in address{};
  reader.transport_address_of(kTwo).copy(reinterpret_cast<char*>(&address), sizeof address);
  const auto call = [&] {
    FileDescriptor caller(socket(AF_INET, SOCK_STREAM, 0));
    EXPECT_EQ(connect(caller.get(), reinterpret_cast<sockaddr*>(&address), sizeof address), 0);
    return caller;
  };
  must(two.mesh->connect(infos));
  const FileDescriptor silent = call();
  const FileDescriptor wrong = call();
  PeerHello hello = reader.hello_to(kTwo, 0);
  ++hello.secret[1];
  ASSERT_EQ(send(wrong.get(), &hello, sizeof hello, 0), static_cast<ssize_t>(sizeof hello));
  EXPECT_EQ(recv(wrong.get(), &hello, sizeof hello, 0), 0);

  must(one.mesh->connect(infos));
  one.endpoint().send(kTwo, "still works", {});
  EXPECT_TRUE(rig.run_until([&] { return !two.seen().messages.empty(); }));
}

TEST(Tcp, APeerThatNeverDialsIsReported) {
  Rig rig({.kind = FabricKind::kTcp});
  rig.settings.failure_timeout = std::chrono::milliseconds(10);
  rig.start(kOne).paused = true;
  RigNode& two = rig.start(kTwo);
  const auto infos = rig.open_view();
  must(two.mesh->connect(infos));
  ASSERT_TRUE(rig.run_until([&] { return !two.seen().failures.empty(); }));
  EXPECT_NE(two.seen().last_cause.find("no connection within 50 ms"), std::string::npos);
}

TEST(Shm, AnArenaStaysMappedWhileItsOwnerIsAMember) {
  PeerArenas arenas;
  const FileDescriptor first = must(make_shared_memory(4096));
  const FileDescriptor second = must(make_shared_memory(8192));
  const Mapping* mapping = must(arenas.map(kTwo, first.get()));
  arenas.keep_only({kOne, kTwo});
  EXPECT_EQ(must(arenas.map(kTwo, first.get())), mapping);
  EXPECT_EQ(must(arenas.map(kTwo, second.get()))->size(), 8192U);
}

TEST(Shm, APeerWithoutTheSecretIsHungUpOn) {
  Rig rig({.kind = FabricKind::kShm});
  RigNode& one = rig.start(kOne);
  RigNode& two = rig.start(kTwo);
  const auto infos = rig.open_view();
  auto forged = infos;
  constexpr size_t kSecretOffset = 16;
  forged[kTwo][kSecretOffset] ^= 1;
  must(one.mesh->connect(forged));
  must(two.mesh->connect(infos));
  one.endpoint().send(kTwo, "let me in", {});
  ASSERT_TRUE(rig.run_until([&] { return !one.seen().failures.empty(); }));
  EXPECT_TRUE(two.seen().messages.empty());
}

TEST(Shm, NoBatchCompletesWithWhatALaterViewWrote) {
  Rig rig({.kind = FabricKind::kShm});
  RigNode& one = rig.start(kOne);
  RigNode& two = rig.start(kTwo);
  // So long that the view nearly always ends inside it.
  std::string filler(kMaxReadBytes, '\0');
  std::vector<RemoteOp> batch(4000, RemoteOp::read(Offset{0}, filler.size(), filler.data()));
  uint64_t seen = 0;
  batch.push_back(RemoteOp::read(Offset{0}, sizeof seen, &seen));
  for (uint64_t view = 1; view <= 5; ++view) {
    two.word(0) = view;
    rig.form_view();
    one.post(kTwo, {batch.back()}, 1);
    ASSERT_TRUE(rig.run_until([&] { return !one.seen().tickets.empty(); }));
    const std::jthread owner([&] {
      std::this_thread::sleep_for(std::chrono::milliseconds(1));
      two.mesh.reset();
      two.word(0) = view + 1;
    });
    while (one.endpoint().post(kTwo, batch, 2)) ASSERT_EQ(seen, view);
  }
}

Gid ipv4_gid(int index, GidKind kind, uint8_t last) {
  return {index, kind, {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 192, 0, 2, last}};
}

std::vector<RdmaPort> example_ports() {
  return {{.device = "mlx5_0",
           .number = 1,
           .fault = "is down",
           .gids = {ipv4_gid(3, GidKind::kRoceV2, 9)}},
          {.device = "mlx5_1",
           .number = 1,
           .gids = {{0, GidKind::kRoceV1, {0xfe, 0x80}},
                    {1, GidKind::kRoceV2, {0xfe, 0x80}},
                    ipv4_gid(2, GidKind::kRoceV1, 1),
                    ipv4_gid(3, GidKind::kRoceV2, 1)}},
          {.device = "mlx5_1", .number = 2, .gids = {ipv4_gid(5, GidKind::kRoceV2, 2)}}};
}

TEST(Verbs, PrefersARoutableGidAndThenTheNodesOwnAddress) {
  const auto chosen = [](const NodeSettings& node) {
    return describe(must(choose_rdma_port(example_ports(), node)));
  };
  EXPECT_EQ(chosen({}), "mlx5_1 port 1 GID 3 (RoCE v2, 192.0.2.1)");
  EXPECT_EQ(chosen({.address = "192.0.2.2:7451"}), "mlx5_1 port 2 GID 5 (RoCE v2, 192.0.2.2)");
  EXPECT_EQ(chosen({.address = "192.0.2.22:7451"}), chosen({}));
  EXPECT_EQ(chosen({.address = "192.0.2.2:7451", .fabric_address = "192.0.2.1:1"}), chosen({}));
  EXPECT_EQ(chosen({.rdma_port = 2}), "mlx5_1 port 2 GID 5 (RoCE v2, 192.0.2.2)");
  EXPECT_EQ(chosen({.rdma_gid = 0}), "mlx5_1 port 1 GID 0 (RoCE v1, fe80::)");
}

TEST(Verbs, AnUnusableChoiceIsRefusedWithTheCandidates) {
  EXPECT_SAYS(choose_rdma_port(example_ports(), {.rdma_device = "mlx5_0"}),
              "for rdma_device = \"mlx5_0\"; this host has mlx5_0 port 1, which is down; mlx5_1");
  EXPECT_SAYS(choose_rdma_port(example_ports(), {.rdma_port = 1, .rdma_gid = 5}),
              "mlx5_1 port 2 with GID 5 (RoCE v2, 192.0.2.2)");
}

TEST(Verbs, NeverFallsBackToAnotherFabric) {
  EXPECT_SAYS(make_fabric({.fabric = FabricKind::kRdma}, {.rdma_device = "absent"}, {}), "RDMA");
}

TEST(Verbs, APathHasARoutingHeaderIfEitherEndNeedsOne) {
  for (const bool here : {false, true}) {
    for (const bool there : {false, true}) {
      const ibv_ah_attr path = path_between({{.needs_global_route = here}, {.index = 3}},
                                            {.gid = {9}, .needs_global_route = there}, {});
      EXPECT_EQ(path.is_global, here || there);
      EXPECT_EQ(path.grh.dgid.raw[0] + path.grh.sgid_index, here || there ? 12 : 0);
    }
  }
}

// "R" is a READ and "C" a CAS that starts a stage; "r" and "c" join one.
void add_batch(OpQueue& queue, std::string_view letters, uint64_t ticket) {
  std::vector<RemoteOp> ops;
  for (const char letter : letters) {
    ops.push_back(
        {.kind = letter == 'C' || letter == 'c' ? RemoteOp::Kind::kCas : RemoteOp::Kind::kRead,
         .may_pass_reads = letter == 'r' || letter == 'c'});
  }
  queue.add(ops, ticket);
}

// The tickets of all that may be posted, with "|" for a fence and "." for the end of a batch.
std::string post_all(OpQueue& queue, std::vector<QueuedOp>& posted) {
  std::string text;
  while (queue.has_next()) {
    const uint64_t ticket = queue.next().ticket;
    const QueuedOp& op = posted.emplace_back(queue.pop());
    text += (op.fenced ? "|" : "") + std::to_string(ticket) + (op.ends_batch ? "." : "");
  }
  return text;
}

TEST(Verbs, AFenceStandsWhereAQueuePairWouldKeepNoOrder) {
  for (const auto& [letters, expected] : std::map<std::string, std::string>{{"Rrc", "111."},
                                                                            {"RR", "1|1."},
                                                                            {"RC", "1|1."},
                                                                            {"CR", "11."},
                                                                            {"CC", "1|1."},
                                                                            {"Crcr", "1111."},
                                                                            {"CRc", "11|1."},
                                                                            {"CrR", "11|1."},
                                                                            {"RCrR", "1|11|1."}}) {
    OpQueue queue;
    std::vector<QueuedOp> posted;
    add_batch(queue, letters, 1);
    EXPECT_EQ(post_all(queue, posted), expected) << letters;
  }
}

TEST(Verbs, BatchesShareTheirFencesAndGatherBehindAWave) {
  OpQueue queue;
  std::vector<QueuedOp> posted;
  add_batch(queue, "RRR", 1);
  add_batch(queue, "Cr", 2);
  add_batch(queue, "RrR", 3);
  add_batch(queue, "RRR", 4);
  EXPECT_EQ(post_all(queue, posted), "22.1334|13.4|1.4.");
  add_batch(queue, "RR", 5);
  add_batch(queue, "C", 6);
  add_batch(queue, "RR", 7);
  EXPECT_EQ(post_all(queue, posted), "6.");
  for (const QueuedOp& op : posted) queue.retire(op);
  EXPECT_EQ(post_all(queue, posted), "57|5.7.");
}

TEST(Verbs, CpuAndNicShareAWordOnlyWithGlobalAtomics) {
  using enum AtomicsMode;
  EXPECT_EQ(must(choose_atomics(kAuto, IBV_ATOMIC_GLOB, "card")), kMixed);
  EXPECT_EQ(must(choose_atomics(kAuto, IBV_ATOMIC_HCA, "card")), kOwner);
  EXPECT_EQ(must(choose_atomics(kAuto, IBV_ATOMIC_NONE, "card")), kOwner);
  EXPECT_EQ(must(choose_atomics(kOwner, IBV_ATOMIC_GLOB, "card")), kOwner);
  EXPECT_EQ(must(choose_atomics(kNic, IBV_ATOMIC_HCA, "card")), kNic);
  EXPECT_SAYS(choose_atomics(kMixed, IBV_ATOMIC_HCA, "card"), "card reports ATOMIC_HCA");
  EXPECT_SAYS(choose_atomics(kNic, IBV_ATOMIC_NONE, "card"), "card has no atomic operations");
}

struct Simulation : Rig {
  explicit Simulation(const SimNetworkOptions& options, uint64_t seed = 1)
      : Rig({.simulated = options}, seed) {
    form_view();
  }

  RigNode& one = start(kOne);
  RigNode& two = start(kTwo);
};

// Reads four lines, again and again, while their owner keeps writing one number to all of them.
std::vector<std::array<uint64_t, 32>> read_under_writes(Simulation& simulation) {
  std::vector<std::array<uint64_t, 32>> reads(100);
  uint64_t stamp = 0;
  for (size_t i = 0; i < reads.size(); ++i) {
    simulation.one.post(kTwo, {RemoteOp::read(Offset{0}, sizeof reads[i], &reads[i])}, i);
    EXPECT_TRUE(simulation.run_until([&] {
      ++stamp;
      for (uint64_t word = 0; word < 32; ++word) simulation.two.word(8 * word) = stamp;
      return simulation.one.seen().tickets.size() > i;
    }));
  }
  return reads;
}

TEST(SimNetwork, TearsReadsSoThatVersionsAtBothEndsProveNothing) {
  Simulation simulation({.tear_chance = 1});
  const auto reads = read_under_writes(simulation);
  EXPECT_TRUE(std::ranges::any_of(reads, [](auto& read) { return read[0] > read[31]; }));
  EXPECT_TRUE(std::ranges::any_of(reads, [](auto& read) { return read[0] < read[31]; }));
  EXPECT_TRUE(std::ranges::any_of(
      reads, [](auto& read) { return read[0] == read[31] && read[0] != read[8]; }));
  EXPECT_EQ(simulation.network->counters().reads, 100U);
  EXPECT_EQ(simulation.network->counters().torn_reads, 100U);
  EXPECT_EQ(simulation.network->counters().owner_ops, 0U);
}

TEST(SimNetwork, ASeedDecidesEverything) {
  const auto trace = [](uint64_t seed) {
    Simulation simulation({}, seed);
    const auto reads = read_under_writes(simulation);
    return std::pair(reads, simulation.now().time_since_epoch().count());
  };
  EXPECT_TRUE(trace(1) == trace(1));
  EXPECT_FALSE(trace(1) == trace(2));
}

TEST(SimNetwork, ANicsCasLosesTheUpdatesOfACpu) {
  const auto lost_updates = [](bool cpu_atomics) {
    Simulation simulation({.traits = {true, cpu_atomics}, .tear_chance = 1});
    int lost = 0;
    for (size_t round = 0; round < 100; ++round) {
      uint64_t old = 0;
      simulation.two.word(0) = 0;
      simulation.one.post(kTwo, {RemoteOp::cas(Offset{0}, 0, 1, &old)}, round);
      for (size_t step = 0; step < round % 4; ++step) simulation.step();
      uint64_t expected = 0;
      const bool cpu_won = simulation.two.word(0).compare_exchange_strong(expected, 2);
      simulation.run_until_quiet();
      lost += cpu_won && old == 0;
    }
    return lost;
  };
  EXPECT_EQ(lost_updates(true), 0);
  EXPECT_GT(lost_updates(false), 0);
}

TEST(SimNetwork, AnOperationThatMayPassReadsDoes) {
  Simulation simulation({.tear_chance = 1});
  std::set<std::array<uint64_t, 3>> outcomes;
  for (int round = 0; round < 100; ++round) {
    std::array<uint64_t, 3> seen{};
    simulation.two.word(0) = 5;
    simulation.one.post(kTwo,
                        {RemoteOp::cas(Offset{0}, 5, 0, &seen[0]),
                         RemoteOp::read(Offset{0}, 8, &seen[1]).passing_reads(),
                         RemoteOp::cas(Offset{0}, 0, 1, &seen[2]).passing_reads()},
                        1);
    simulation.run_until_quiet();
    outcomes.insert(seen);
  }
  // In order, past the READ, and past the CAS too. The READ never passes the first CAS.
  EXPECT_EQ(outcomes, (std::set<std::array<uint64_t, 3>>{{5, 0, 0}, {5, 1, 0}, {5, 0, 5}}));
}

TEST(SimNetwork, ASilentCutHoldsTrafficInOrderAndAReportedOneBreaksIt) {
  Simulation simulation({});
  simulation.one.endpoint().send(kTwo, "a", {});
  simulation.network->cut(kOne, kTwo, Cut::kSilent);
  simulation.run_until_quiet();
  EXPECT_TRUE(simulation.two.seen().messages.empty());
  simulation.one.endpoint().send(kTwo, "b", {});
  simulation.network->heal_all();
  simulation.run_until_quiet();
  EXPECT_EQ(simulation.two.seen().messages[kOne], (Strings{"a", "b"}));
  EXPECT_TRUE(simulation.one.seen().failures.empty());

  simulation.network->cut(kTwo, kOne, Cut::kReported);
  for (int view = 0; view < 2; ++view) {
    simulation.run_until_quiet();
    EXPECT_EQ(simulation.one.seen().failures, std::vector{kTwo});
    EXPECT_EQ(simulation.two.seen().failures, std::vector{kOne});
    simulation.form_view();
  }
}

TEST(SimNetwork, ALinksDelayIsWhatWasSet) {
  Simulation simulation({.stall_chance = 0});
  const Duration delay = std::chrono::milliseconds(7);
  simulation.network->set_delay(kOne, kTwo, {delay, delay});
  simulation.one.endpoint().send(kTwo, "a", {});
  simulation.one.endpoint().flush();
  EXPECT_EQ(simulation.network->due(), simulation.now() + delay);
}

TEST(SimNetwork, ACrashLeavesAPrefixAndItsMemoryIsNotTouchedAgain) {
  std::vector<int> prefixes(4);
  for (uint64_t seed = 0; seed < 100; ++seed) {
    Simulation simulation({.traits = {true, false}, .tear_chance = 1}, seed);
    const Strings sent{"a", "b", "c"};
    for (const std::string& message : sent) simulation.two.endpoint().send(kOne, message, {});
    uint64_t old = 0;
    simulation.one.post(kTwo, {RemoteOp::cas(Offset{0}, 0, 1, &old)}, 1);
    simulation.two.post(kTwo, {RemoteOp::cas(Offset{8}, 0, 1, &old)}, 1);
    for (uint64_t step = 0; step <= seed % 8; ++step) simulation.step();
    simulation.nodes.erase(kTwo);  // Unmaps its arena.
    simulation.run_until_quiet();
    const Strings& heard = simulation.one.seen().messages[kTwo];
    ASSERT_TRUE(std::equal(heard.begin(), heard.end(), sent.begin()));
    ASSERT_EQ(simulation.one.seen().failures, std::vector{kTwo});
    ++prefixes.at(heard.size());
  }
  EXPECT_EQ(std::ranges::count(prefixes, 0), 0);
}

}  // namespace
}  // namespace tactus
