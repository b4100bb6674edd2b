// How a node gets its copies: from its data folder, and from a peer.
#include "server/node/recovery.h"

#include "server/node/link/coordinator_link.h"
#include "server/node/rebuild.h"
#include "server/procedure/procedure_registry.h"
#include "tests/durable/support.h"
#include "tests/sim/models/sim_disk.h"
#include "tests/txn/pair.h"

namespace tactus {
namespace {

constexpr TableId kRecovered = make_table_id(2, IndexKind::kHash);

// Stands for the coordinator and the node's other threads, which these tests do not involve.
class Nobody final : public CoordinatorLink, public GateListener {
  void send(const control::NodeMessage& /*message*/) override {}
  Event receive(control::CoordinatorMessage& /*message*/) override { return Event::kNothing; }
  void reconnect() override {}
  void wait(Duration /*timeout*/) override {}
  void wake() override {}
  void send_want(ViewNumber /*view*/, Epoch /*epoch*/) override {}
  void send_vote(ViewNumber /*view*/, Epoch /*epoch*/, bool /*next*/, bool /*drained*/) override {}
  void wake_workers() override {}
  void wake_log() override {}
};

// The primary of the only partition, which recovers on three threads. Epochs 3 to 9 are aborted.
struct StartingNode {
  explicit StartingNode(uint64_t seed = 1) : disk(seed) { set_log_level(LogLevel::kOff); }

  Result<void> start() {
    TACTUS_TRY_ASSIGN(const StoredCatalogue catalogue, check_folder(state));
    return recover(state, view, catalogue);
  }

  ClusterSettings settings;
  ManualClock clock;
  Host host{settings, Member::kOwner};
  SimDisk disk;
  std::unique_ptr<Storage> storage = Storage::open(disk, host.id, kDiskId).value();
  Nobody nobody;
  ProcedureRegistry procedures;
  NodeState state{settings,
                  {.id = host.id},
                  {.clock = clock,
                   .arena = *host.arena,
                   .fabric = **host.fabric,
                   .link = nobody,
                   .storage = *storage,
                   .procedures = procedures,
                   .recovery_threads = 3},
                  nobody};
  ClusterView view{ViewNumber{2},          host.id, 1, {host.id}, {{{host.id}}}, {{host.id}},
                   {{Epoch{2}, Epoch{10}}}};
};

// A chunk with one write to each of the keys 0 to count - 1.
std::string writes(WriteKind kind, uint64_t epoch, int count) {
  Buffer chunk;
  for (int key = 0; key < count; ++key) {
    encode_record({.kind = kind,
                   .table = kRecovered,
                   .key = std::to_string(key),
                   .version = first_version_of(Epoch{epoch}),
                   .bytes = kind == WriteKind::kErase ? "" : "v"},
                  Epoch{epoch}, chunk);
  }
  return std::string(chunk.view());
}

// If two threads took one key, the slower could put it back after the faster had deleted it.
TEST(Recovery, EachWriteOfTheLogIsAppliedByOneThread) {
  StartingNode node;
  ASSERT_OK(prepare(*node.storage, 1, {writes(WriteKind::kPut, 1, 100)}));
  ASSERT_OK(prepare(*node.storage, 2, {writes(WriteKind::kErase, 2, 60)}));
  ASSERT_OK(node.start());
  EXPECT_EQ(node.state.rows_loaded, 160U);
  const Index& index = node.state.store.index(kRecovered, PartitionId{0});
  for (int number = 0; number < 100; ++number) {
    const std::string key = std::to_string(number);
    IndexHint hint;
    EXPECT_EQ(bool(index.find({key, hash_key(key)}, hint)), number >= 60) << key;
  }
}

TEST(Recovery, AnAbortedChangeToTheCatalogueIsLeftOut) {
  StartingNode node;
  for (const uint32_t epoch : {2, 3}) {
    Buffer chunk;
    encode_record({.partition = kEverywhere,
                   .table = kCatalogueTable,
                   .version = first_version_of(Epoch{epoch}),
                   .bytes = {reinterpret_cast<const char*>(&epoch), sizeof epoch}},
                  Epoch{epoch}, chunk);
    ASSERT_OK(prepare(*node.storage, epoch, {std::string(chunk.view())}));
  }
  ASSERT_OK(node.start());
  IndexHint hint;
  const RowRef head =
      node.state.store.index(kCatalogueTable, kEverywhere).find(catalogue_head_key(), hint);
  ASSERT_TRUE(head);
  EXPECT_EQ(head.row->stamp().epoch(), Epoch{2});
}

TEST(Recovery, APatchToARowThatTheLogLacksIsDamage) {
  StartingNode node;
  ASSERT_OK(prepare(*node.storage, 1, {writes(WriteKind::kPatch, 1, 1)}));
  EXPECT_TRUE(fails_with(node.start(), ErrorCode::kCorrupt, "is missing"));
}

TEST(Recovery, TheCheckAtTheStartFindsDamageInTheCheckpointAndInTheLog) {
  std::map<bool, int> damaged;  // By whether it is in the checkpoint.
  for (uint64_t seed = 1; seed <= 40; ++seed) {
    SCOPED_TRACE(seed);
    StartingNode node(seed);
    ASSERT_OK(checkpoint(*node.storage, 1, Chunks(4, std::string(100, 'c'))));
    ASSERT_OK(prepare(*node.storage, 2, Chunks(4, std::string(100, 'l'))));
    ASSERT_OK(check_folder(node.state));
    ASSERT_TRUE(node.disk.damage_byte());
    if (contents_of(*node.storage).ok()) continue;  // It has hit what only open() reads.
    EXPECT_TRUE(fails_with(check_folder(node.state), ErrorCode::kCorrupt));
    const auto ignore = [](std::string_view) { return Result<void>(); };
    ++damaged[!node.storage->read_checkpoint(0, 1, ignore).ok()];
  }
  EXPECT_GT(damaged[true], 0);
  EXPECT_GT(damaged[false], 0);
}

TEST(Rebuild, ARequestForAChunkMustNameOneOfTheNodesPrimaries) {
  StartingNode node;
  Member member(node.settings, node.host, node.clock);
  const Rebuilder rebuilder(node.state, member.worker, 0);
  const auto serve = [&](PartitionId partition, size_t bytes_cut) {
    Buffer request;
    request.put_fixed(kRebuildChunkRequest);
    request.put_fixed(partition);
    Buffer reply;
    return member.peers.handlers().serve(Member::kReader,
                                         request.view().substr(0, request.size() - bytes_cut),
                                         Blocking::kNo, reply);
  };
  ASSERT_OK(serve(PartitionId{0}, 0));
  EXPECT_TRUE(fails_with(serve(PartitionId{0}, 1), ErrorCode::kCorrupt, "too few bytes"));
  EXPECT_TRUE(fails_with(serve(PartitionId{1}, 0), ErrorCode::kCorrupt, "partition"));
}

}  // namespace
}  // namespace tactus
