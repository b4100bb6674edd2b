// Whole transactions against each other, against garbage collection and against a change of epoch.
#include "common/routing.h"
#include "server/epoch/applier.h"
#include "server/node/recovery.h"
#include "server/txn/scan.h"
#include "tests/interleave/cluster.h"
#include "tests/interleave/scenario.h"
#include "tests/interleave/script.h"

namespace tactus::interleave {
namespace {

constexpr TableId kTree = make_table_id(kFirstUserSerial, IndexKind::kBtree);
constexpr TableId kHash = make_table_id(kFirstUserSerial + 1, IndexKind::kHash);

// The table that a scenario starts with. Its rows are a, x, y and z, and t is a tombstone. From x
// to z each has a later version than the last, so under logical time a transaction that reads y and
// writes x fits before one that has written y or z.
class Table {
 public:
  Table(ProtocolKind protocol, TableId id, size_t threads)
      : cluster(Cluster::make(protocol, threads)), id_(id) {
    for (const char* text : {"put a put t put x", "erase t", "put y", "put y", "put y", "put y",
                             "get y put z", "put z", "put z", "put z"}) {
      Script script{text, "0"};
      run(threads - 1, Side::kOwner, script);
      require(script.committed_in.has_value(), "a lone transaction does not commit");
    }
    // A worker's first use of an index or an allocator takes steps that are not of interest here.
    for (size_t thread = 0; thread < threads; ++thread) {
      RowWriter& writer = cluster.pairs[thread].owners_writer();
      writer.indexes().get(id, PartitionId{0});
      free_row(writer.allocator(), *make_row(writer.allocator(), Budget::kLimited, id, "n", 0, 0));
    }
  }

  void run(size_t thread, Side side, Script& script, const RunMode& mode = {}) {
    script.committed_in =
        cluster.pairs[thread].transact(side, mode, [&](Txn& txn) { script.run(txn, id_); });
  }

  // Leaves a worker as if it had been running: it knows where the rows are, and under timestamp
  // ordering its next time is after their versions. Reading z at its own version extends nothing.
  void warm_up(size_t thread, Side side) {
    Script look{"get a get t get x get y get z"};
    run(thread, side, look, {.snapshot = Epoch{1}});
    Script catch_up{"get z"};
    run(thread, side, catch_up);
    cluster.end_leases();
  }

  // With no other thread running.
  Rows rows() const {
    Rows found;
    std::array<RowRef, 256> refs;
    const Index& index = cluster.owner.store.index(id_, PartitionId{0});
    const LockWords words(ViewNumber{1}, NodeId{1}, 0, cluster.owner.cluster_clock);
    for (WalkCursor cursor; !cursor.done;) {
      for (const RowRef ref : std::span(refs.data(), index.walk(cursor, refs))) {
        const Row& row = *ref.row;
        require(!words.is_locked(row.lock, 0) && !row.stamp().busy(), "a row is left locked");
        if (row.stamp().present()) found.emplace(row.key(), value_of(*cluster.owner.arena, row));
      }
    }
    return found;
  }

  Cluster& cluster;

 private:
  TableId id_;
};

// What else happens while a contest's transactions run.
enum class Meanwhile : uint8_t {
  kNothing,
  kCollection,  // The last thread frees the tombstone before it runs its transaction.
  kNextEpoch,   // Another thread makes the owner enter the next epoch.
};

struct Contest {
  const char* name;
  std::vector<std::string> scripts;  // One for each thread.
  TableId table = kHash;
  Meanwhile meanwhile = Meanwhile::kNothing;
};

// The first transaction runs on `side`, and the others on the owner.
std::string hold(const Contest& contest, ProtocolKind protocol, Side side) {
  const size_t count = contest.scripts.size();
  const auto side_of = [=](size_t thread) { return thread == 0 ? side : Side::kOwner; };
  Table table(protocol, contest.table, count);
  for (size_t i = 0; i < count; ++i) table.warm_up(i, side_of(i));
  if (contest.meanwhile == Meanwhile::kCollection) table.cluster.commit_first_epoch();
  const Rows before = table.rows();

  std::vector<Script> scripts;
  std::vector<std::function<void()>> threads;
  for (size_t i = 0; i < count; ++i) {
    scripts.push_back({contest.scripts[i], std::string(i + 2, static_cast<char>('1' + i))});
    threads.emplace_back([&, i] {
      if (contest.meanwhile == Meanwhile::kCollection && i == count - 1) {
        table.cluster.pairs[i].collect_garbage();
      }
      table.run(i, side_of(i), scripts[i]);
    });
  }
  if (contest.meanwhile == Meanwhile::kNextEpoch) {
    threads.emplace_back([&] { table.cluster.owner.gate.enter(Epoch{2}); });
  }
  in_parallel(threads);

  const Rows after = table.rows();
  if (is_serializable(scripts, before, after)) {
    const auto committed = [](const Script& script) { return script.committed_in.has_value(); };
    return std::ranges::all_of(scripts, committed) ? "all commit" : "some abort";
  }
  std::string story = "no serial order:";
  for (const Script& script : scripts) {
    if (!script.committed_in) continue;
    story += fmt::format(" \"{}\" in epoch {} read", script.text, raw(*script.committed_in));
    for (const std::string& read : script.reads) story.append(" ").append(read);
    story += ";";
  }
  for (const auto& [key, value] : after) story += fmt::format(" {}={}", key, value);
  return story;
}

// A snapshot of epoch 1 is read while epochs 2 and 3 overwrite, erase and insert its rows.
std::string read_snapshot(const char* text, TableId id, Side side) {
  Table table(ProtocolKind::kPtOcc, id, 2);
  table.warm_up(0, side);
  table.cluster.commit_first_epoch();
  require(table.cluster.owner.versions.pin(Epoch{1}), "the snapshot has gone");
  Rows before = table.rows();
  Script reader{text};
  Script first{"put x erase a put n", "11"};
  Script second{"put x", "222"};
  in_parallel({[&] { table.run(0, side, reader, {.snapshot = Epoch{1}}); },
               [&] {
                 table.run(1, Side::kOwner, first);
                 table.cluster.owner.gate.enter(Epoch{3});
                 table.run(1, Side::kOwner, second);
               }});
  require(first.committed_in == Epoch{2} && second.committed_in == Epoch{3}, "a writer aborted");
  return reader.reads == reader.run_on(before) ? "as of epoch 1" : "not as of epoch 1";
}

// As on a backup: two workers apply writes to one key, while a third frees the key's tombstone.
std::string apply_writes() {
  Table table(ProtocolKind::kPtOcc, kHash, 3);
  table.cluster.commit_first_epoch();
  const auto apply = [&](size_t thread, uint64_t tick, std::string_view value) {
    Buffer chunk;
    encode_record({.table = kHash,
                   .key = "t",
                   .version = Version{raw(first_version_of(Epoch{2})) + tick},
                   .bytes = value},
                  Epoch{2}, chunk);
    std::vector<WriteRecord> early;
    Applier applier(table.cluster.pairs[thread].owners_writer(), /*undoable=*/true);
    require(applier.apply(chunk.view(), Epoch{2}, early).ok() && early.empty(), "not applied");
  };
  in_parallel({[&] { apply(0, 1, "earlier"); }, [&] { apply(1, 2, "later"); },
               [&] { table.cluster.pairs[2].collect_garbage(); }});
  return "t=" + table.rows()["t"];
}

// One thread of recovery frees a tombstone while another, compacting, latches it and lets it go.
std::string free_in_recovery() {
  Table table(ProtocolKind::kPtOcc, kHash, 1);
  IndexHint hint;
  const RowRef tombstone =
      table.cluster.owner.store.index(kHash, PartitionId{0}).find({"t", hash_key("t")}, hint);
  in_parallel({[&] { free_tombstones(table.cluster.pairs[0].owners_writer()); },
               [&] {
                 if (const auto stamp = latch_row(tombstone)) end_write(*tombstone.row, *stamp);
               }});
  return tombstone.row->stamp() == kFreeRowStamp ? "free" : "its slot has a row's stamp";
}

}  // namespace

std::vector<Scenario> transaction_scenarios() {
  const std::vector<Contest> contests{
      {"write-skew", {"get x put y", "get y put x"}},
      {"write-skew-reversed", {"get y put x", "get x put y"}},
      {"lost-update", {"get x put x", "get x put x"}},
      {"additions", {"add x", "add x"}},
      {"torn-read", {"get x get y", "put x put y"}},
      {"erasures", {"get x erase y", "get y erase x"}},
      {"absent-key", {"get n put y", "get y put n"}},
      {"inserts", {"get n put n", "get n put n"}},
      {"phantom", {"scan o put y", "get y put n"}, kTree},
      {"scanned-row", {"scan o put y", "get y put a"}, kTree},
      {"collect-written", {"get t put t", "get t put n"}, kHash, Meanwhile::kCollection},
      {"collect-read", {"get t put y", "get y put t"}, kHash, Meanwhile::kCollection},
      {"collect-scanned", {"scan u put y", "get y put t"}, kTree, Meanwhile::kCollection},
      {"next-epoch", {"get x put y", "put x"}, kHash, Meanwhile::kNextEpoch},
      {"next-epoch-reversed", {"put x", "get x put y"}, kHash, Meanwhile::kNextEpoch},
  };
  // The third transaction raises the rts of x while its writer holds the lock, and then aborts.
  const Contest void_extension{"void-extension", {"get x put y", "get y put x", "get x put z"}};

  std::vector<Scenario> all;
  const auto add = [&](const char* group, ProtocolKind protocol, const Contest& contest) {
    for (const Side side : {Side::kOwner, Side::kRemote}) {
      // Without RTM, a local transaction takes the same steps under DrTM as under PT-OCC.
      if (protocol == ProtocolKind::kDrtm && side == Side::kOwner) continue;
      all.push_back(
          {fmt::format("{}/{}/{}", group, contest.name, side == Side::kOwner ? "local" : "remote"),
           2,
           {"all commit", "some abort"},
           [=] { return hold(contest, protocol, side); }});
    }
  };
  for (const Contest& contest : contests) {
    add("pt-occ", ProtocolKind::kPtOcc, contest);
    add("lt-occ", ProtocolKind::kLtOcc, contest);
    if (contest.meanwhile == Meanwhile::kCollection) continue;
    add("drtm", ProtocolKind::kDrtm, contest);
    add("to", ProtocolKind::kTo, contest);
  }
  add("lt-occ", ProtocolKind::kLtOcc, void_extension);

  const std::set<std::string> unchanged{"as of epoch 1"};
  const char* const gets = "get a get n get x";
  all.push_back({"epoch/snapshot-get/local", 2, unchanged,
                 [=] { return read_snapshot(gets, kHash, Side::kOwner); }});
  all.push_back({"epoch/snapshot-get/remote", 2, unchanged,
                 [=] { return read_snapshot(gets, kHash, Side::kRemote); }});
  all.push_back({"epoch/snapshot-scan", 2, unchanged,
                 [] { return read_snapshot("scan y", kTree, Side::kOwner); }});
  all.push_back({"epoch/apply", 2, {"t=later"}, apply_writes});
  all.push_back({"recovery/free-tombstone", 3, {"free"}, free_in_recovery});
  return all;
}

}  // namespace tactus::interleave
