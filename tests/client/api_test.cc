// The client's API against a real cluster.
#include <algorithm>
#include <atomic>
#include <csignal>
#include <map>
#include <thread>

#include "common/random.h"
#include "common/wire/builtins.h"
#include "tests/client/inventory.h"
#include "tests/client/live_cluster.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;
using enum ErrorCode;
using Rows = std::vector<KeyValue>;
using Model = std::map<std::string, std::string>;

Rows scan_model(const Model& model, const Range& range) {
  Rows rows;
  for (const auto& [key, value] : model) {
    if (range.from <= key && (range.to.empty() || key < range.to)) rows.push_back({key, value});
  }
  if (range.reverse) std::ranges::reverse(rows);
  if (rows.size() > range.limit) rows.resize(range.limit);
  return rows;
}

void store(Client& db, const Table& table, const Model& rows) {
  must(db.transact([&](Transaction& txn) {
    for (const auto& [key, value] : rows) txn.put(table, key, value);
    return txn.commit();
  }));
}

class Api : public testing::Test {
 protected:
  static void TearDownTestSuite() { shared().reset(); }
  static std::unique_ptr<LiveCluster>& shared() {
    static std::unique_ptr<LiveCluster> cluster;
    return cluster;
  }

  LiveCluster& cluster_ = *(shared() ? shared() : shared() = std::make_unique<LiveCluster>());
  Client& db_ = cluster_.db;
  const std::string table_ = cluster_.new_table();
};

TEST_F(Api, RowsOfEveryKindOfTable) {
  const TableOptions kinds[] = {{},
                                {IndexKind::kHash},
                                {IndexKind::kBtree, Partitioning::kByPrefix, 1},
                                {IndexKind::kHash, Partitioning::kEverywhere}};
  for (const TableOptions& options : kinds) {
    const std::string table = cluster_.new_table(options);
    const std::string binary("k\0\xff", 3);
    EXPECT_EQ(must(db_.get(table, "")), std::nullopt);
    must(db_.put(table, "", ""));
    must(db_.put(table, binary, binary));
    must(db_.add(table, "n", -5));
    must(db_.add(table, "n", 7));
    must(db_.put(table, "gone", "x"));
    must(db_.erase(table, "gone"));
    EXPECT_EQ(must(db_.get(table, "")), "");
    EXPECT_EQ(must(db_.get_many(table, {binary, "gone", "n"})),
              (std::vector<std::optional<std::string>>{binary, std::nullopt, "2"}));
  }
}

TEST_F(Api, TablesAreCreatedListedAndDropped) {
  const TableOptions options{IndexKind::kHash, Partitioning::kByPrefix, 2};
  must(db_.create_table("a table", options));
  EXPECT_TRUE(fails(db_.create_table("a table", options), kInvalidArgument, "a table"));
  EXPECT_TRUE(succeeds(db_.ensure_table("a table", options)));
  EXPECT_TRUE(fails(db_.ensure_table("a table"), kInvalidArgument, "another index"));
  const std::vector<TableInfo> tables = must(db_.tables());
  EXPECT_EQ(tables.front().name, "a table");
  EXPECT_EQ(tables.front().options, options);

  // Another client's stale idea of its partitioning must do no harm.
  Client other = cluster_.connect();
  must(other.put("a table", "key", "old"));
  must(db_.drop_table("a table"));
  EXPECT_TRUE(fails(other.get("a table", "key"), kNotFound, "a table"));
  EXPECT_TRUE(fails(db_.drop_table("a table"), kNotFound));
  must(db_.create_table("a table"));
  EXPECT_EQ(must(other.get("a table", "key")), std::nullopt);
  must(other.put("a table", "key", "new"));
  EXPECT_EQ(must(db_.get("a table", "key")), "new");
}

TEST_F(Api, AReadOfATableThatWasReplacedConflicts) {
  const std::string other = cluster_.new_table();
  must(db_.put(table_, "k", "v"));
  Transaction txn = must(db_.begin());
  EXPECT_EQ(txn.get(table_, "k"), "v");
  must(db_.drop_table(table_));
  must(db_.create_table(table_));
  txn.put(other, "k", "v");
  EXPECT_TRUE(fails(txn.commit(), kConflict));
}

TEST_F(Api, LargeReadsArePaged) {
  Model model;
  for (int i = 0; i < 3000; ++i) model[std::to_string(i)] = std::string(1000, static_cast<char>(i));
  for (const char end : {'\x01', '\xff'}) {
    model[std::string(kMaxKeyBytes, end)] = std::string(kMaxValueBytes, end);
  }
  model[""] = std::string(kMaxValueBytes, 'e');
  store(db_, table_, model);

  for (const Range& range : {Range{}, Range{.reverse = true}, Range{"1", "3", 2000},
                             Range{"1", "", 1500, true}, Range{.limit = 0}, Range{"5", "4"}}) {
    EXPECT_TRUE(must(db_.scan(table_, range)) == scan_model(model, range)) << range.from;
  }
  std::vector<std::string_view> keys;
  std::vector<std::optional<std::string>> values;
  for (const auto& [key, value] : model) {
    keys.emplace_back(key);
    values.emplace_back(value);
  }
  EXPECT_TRUE(must(db_.get_many(table_, keys)) == values);

  // Every page is of the same moment.
  Model seen;
  must(db_.scan(table_, {}, [&](std::string_view key, std::string_view value) {
    if (seen.empty()) must(db_.erase(table_, "999"));
    return seen.emplace(key, value).second;
  }));
  EXPECT_TRUE(seen == model);
}

// Does the same at random to a transaction and to a stack of maps.
class ModelRun {
 public:
  ModelRun(Transaction& txn, const Table& table, const Model& stored, Random& random)
      : levels{stored}, txn_(txn), table_(table), random_(random) {}

  void step() {
    const std::string key = any_key();
    const std::string number = std::to_string(random_.between(100, 999));
    Model& model = levels.back();
    const bool present = model.contains(key);
    switch (random_.below(10)) {
      case 0:
        return txn_.put(table_, key, model[key] = number);
      case 1:
        model.erase(key);
        return txn_.erase(table_, key);
      case 2:
        model[key] = std::to_string(std::stoll(present ? model[key] : "0") + 100);
        return txn_.add(table_, key, 100);
      case 3:
        ASSERT_EQ(txn_.insert(table_, key, number), model.emplace(key, number).second);
        return;
      case 4: {
        const size_t offset = random_.between(1, 2);
        ASSERT_EQ(txn_.update(table_, key, offset, number.substr(2)), present);
        if (present) model[key][offset] = number[2];
        return;
      }
      case 5:
        ASSERT_EQ(txn_.get(table_, key), present ? std::optional(model[key]) : std::nullopt);
        return;
      case 6:
      case 7:
        return scan(key);
      default:
        return nest();
    }
  }

  void end_level(bool keep) {
    keep ? must(txn_.commit()) : txn_.rollback();
    levels.erase(levels.end() - (keep ? 2 : 1));
  }

  std::vector<Model> levels;

 private:
  std::string any_key() {
    std::string key;
    for (uint64_t left = random_.below(3); left > 0; --left) key += "\0ab\xff"[random_.below(4)];
    return key;
  }

  void scan(const std::string& from) {
    const std::string to = any_key();
    Range range{.from = from, .to = to, .reverse = random_.chance(0.5)};
    if (random_.chance(0.5)) range.limit = random_.below(5);
    ASSERT_TRUE(txn_.scan(table_, range) == scan_model(levels.back(), range));
  }

  void nest() {
    if (levels.size() > 1 && random_.chance(0.6)) return end_level(random_.chance(0.5));
    must(txn_.begin_nested());
    levels.push_back(levels.back());
  }

  Transaction& txn_;
  Table table_;
  Random& random_;
};

TEST_F(Api, NestedTransactionsAgreeWithAModel) {
  Model stored;
  for (uint64_t seed = 0; seed < 100; ++seed) {
    SCOPED_TRACE(seed);
    Random random(seed);
    Transaction txn = must(db_.begin({static_cast<Isolation>(seed % 5)}));
    ModelRun run(txn, table_, stored, random);
    for (int i = 0; i < 40; ++i) ASSERT_NO_FATAL_FAILURE(run.step());
    while (run.levels.size() > 1) run.end_level(random.chance(0.7));
    if (random.chance(0.8)) {
      must(txn.commit());
      stored = run.levels.front();
    }
    ASSERT_TRUE(must(db_.scan(table_, {})) == scan_model(stored, {}));
  }
}

TEST_F(Api, TransactRetriesConflictsAndNothingElse) {
  int runs = 0;
  const Result<int> result = db_.transact([&](Transaction& txn) -> Result<int> {
    const std::string before = txn.get(table_, "k").value_or("");
    if (++runs < 3) must(db_.put(table_, "k", std::to_string(runs)));
    txn.put(table_, "k", before + "!");
    const Result<void> child = txn.nested([&] {
      txn.put(table_, "k", "child");
      return txn.abort("no");
    });
    EXPECT_TRUE(fails(child, kAborted, "no"));
    return runs;
  });
  EXPECT_EQ(must(result), 3);
  EXPECT_EQ(must(db_.get(table_, "k")), "2!");

  const auto commit_then_fail = [&](Transaction& txn) -> Result<void> {
    txn.add(table_, "n", 1);
    TACTUS_TRY(txn.commit());
    return Error{kConflict, "of something else"};
  };
  EXPECT_TRUE(fails(db_.transact(commit_then_fail), kConflict, "something else"));
  const auto write_then_throw = [&](Transaction& txn) -> Result<void> {
    txn.add(table_, "n", 1);
    throw std::logic_error("the application's own");
  };
  EXPECT_THROW(must(db_.transact(write_then_throw)), std::logic_error);
  EXPECT_EQ(must(db_.get(table_, "n")), "1");
}

TEST_F(Api, BadInputInATransactionLeavesItOpen) {
  must(db_.put(table_, "text", "abc"));
  Transaction txn = must(db_.begin());
  txn.put(table_, "kept", "yes");
  const auto refuses = [](ErrorCode code, const auto& operation) {
    return fails(attempt(operation), code);
  };
  EXPECT_TRUE(refuses(kTooLarge, [&] { txn.put(table_, std::string(kMaxKeyBytes + 1, 'k'), ""); }));
  EXPECT_TRUE(
      refuses(kTooLarge, [&] { txn.put(table_, "k", std::string(kMaxValueBytes + 1, 'v')); }));
  EXPECT_TRUE(refuses(kNotFound, [&] { txn.put("missing", "k", "v"); }));
  EXPECT_TRUE(refuses(kNotFound, [&] { txn.get("missing", "k"); }));
  EXPECT_TRUE(refuses(kInvalidArgument, [&] { txn.add(table_, "kept", 1); }));
  EXPECT_TRUE(refuses(kInvalidArgument, [&] { txn.update(table_, "text", 2, "xy"); }));
  EXPECT_TRUE(refuses(kInvalidArgument, [&] { txn.update(table_, "text", SIZE_MAX, "xy"); }));
  EXPECT_TRUE(
      refuses(kInvalidArgument, [&] { TypedTable<RawBytes, int>(table_).get(txn, {"text"}); }));
  while (txn.depth() < kMaxNesting) must(txn.begin_nested());
  EXPECT_TRUE(fails(txn.begin_nested(), kTooLarge, "64"));
  while (txn.depth() > 0) must(txn.commit());
  EXPECT_TRUE(refuses(kInvalidArgument, [&] { txn.get(table_, "kept"); }));
  EXPECT_TRUE(must(db_.scan(table_, {})) == (Rows{{"kept", "yes"}, {"text", "abc"}}));
}

TEST_F(Api, ATransactionMayWriteExactlyItsLimit) {
  Transaction txn = must(db_.begin());
  const std::string value(kMaxValueBytes - 1, 'v');
  for (int round = 0; round < 2; ++round) {
    for (char key = 'a'; key < 'a' + 16; ++key) txn.put(table_, std::string(1, key), value);
  }
  EXPECT_TRUE(fails(attempt([&] { txn.put(table_, "z", ""); }), kTooLarge, "16777216"));
  must(txn.commit());
  EXPECT_EQ(must(db_.scan(table_, {})).size(), 16U);
}

TEST_F(Api, BadCallsGetClearErrorsAndChangeNothing) {
  must(db_.put(table_, "max", std::to_string(INT64_MAX)));
  must(db_.put(table_, "text", "abc"));
  EXPECT_TRUE(fails(db_.put(table_, std::string(kMaxKeyBytes + 1, 'k'), ""), kTooLarge));
  EXPECT_TRUE(fails(db_.put(table_, "k", std::string(kMaxValueBytes + 1, 'v')), kTooLarge));
  EXPECT_TRUE(fails(db_.put("missing", "k", "v"), kNotFound, "missing"));
  EXPECT_TRUE(fails(db_.call("missing"), kNotFound, "missing"));
  EXPECT_TRUE(fails(db_.add(table_, "max", 1), kInvalidArgument));
  EXPECT_TRUE(fails(db_.add(table_, "text", 1), kInvalidArgument));
  EXPECT_TRUE(fails(db_.call(wire::kAdd, {table_, "k", "1.5"}), kInvalidArgument, "1.5"));
  EXPECT_TRUE(fails(db_.scan(cluster_.new_table({IndexKind::kHash}), {}), kInvalidArgument));
  EXPECT_TRUE(fails(db_.create_table(""), kInvalidArgument));
  EXPECT_TRUE(fails(db_.create_table(std::string(kMaxNameBytes + 1, 't')), kTooLarge));
  for (const std::string_view builtin :
       {wire::kGet, wire::kPut, wire::kDelete, wire::kAdd, wire::kMultiGet, wire::kScan,
        wire::kCommit, wire::kCreateTable, wire::kListTables, wire::kWalk, wire::kDigest,
        wire::kCount}) {
    EXPECT_TRUE(fails(db_.call(builtin, {"\x0a\x7f"}), kInvalidArgument, builtin));
  }
  EXPECT_TRUE(fails(db_.call(wire::kWalk, {wire::encode(wire::WalkRequest{table_}).view()}),
                    kInvalidArgument));

  const auto misbehave = [&](std::string_view how) {
    return db_.call("test.misbehave", {table_, "k", how});
  };
  EXPECT_TRUE(fails(misbehave("abort"), kAborted, "aborted \xff"));
  EXPECT_TRUE(fails(misbehave("throw"), kAborted, "on purpose"));
  EXPECT_TRUE(fails(misbehave("throw-int"), kAborted));
  EXPECT_TRUE(fails(misbehave("recurse"), kTooLarge));
  EXPECT_TRUE(fails(misbehave("huge-result"), kTooLarge));
  EXPECT_TRUE(fails(misbehave("huge-value"), kTooLarge));
  EXPECT_TRUE(fails(misbehave("no-table"), kNotFound));

  EXPECT_TRUE(must(db_.scan(table_, {})) ==
              (Rows{{"max", std::to_string(INT64_MAX)}, {"text", "abc"}}));
  EXPECT_TRUE(must(db_.status()).healthy);
}

TEST_F(Api, AProcedureSurvivesItsChildsFailure) {
  for (const std::string_view how : {"abort", "throw"}) {
    EXPECT_EQ(must(db_.call("test.survive", {table_, how, how})), "aborted");
    EXPECT_EQ(must(db_.get(table_, how)), "parent");
  }
}

TEST_F(Api, AResultOutlastsTheMakingOfAnother) {
  const std::string first = "a" + std::string(100, 'b');
  EXPECT_EQ(must(db_.call("test.reconsider", {first, "second", "first"})), first);
  EXPECT_EQ(must(db_.call("test.reconsider", {first, "second", "second"})), "second");
  EXPECT_EQ(must(db_.call("test.reconsider", {first, "second", "end"})), first.substr(1));
}

TEST_F(Api, AJobThatHasWrittenIsNotSaidToHaveDoneNothing) {
  const auto ran =
      db_.call("test.increment_then_fail", {table_, "k"}, {.delivery = Delivery::kAtMostOnce});
  ASSERT_FALSE(ran.ok());
  EXPECT_EQ(ran.error().code, ErrorCode::kUnknownOutcome);
  EXPECT_EQ(must(db_.get(table_, "k")), "1");
}

TEST_F(Api, TypedTablesWorkAlikeInProceduresAndClients) {
  must(db_.create_table("items", {IndexKind::kHash, Partitioning::kByPrefix, 2}));
  must(db_.create_table("items_by_shelf"));
  must(db_.create_table("visits"));
  EXPECT_EQ(must(db_.call("test.stock", {"1"})), inventory::kExpectedReport);
  EXPECT_EQ(must(db_.transact([](Transaction& txn) -> Result<std::string> {
              return inventory::exercise(txn, 2);
            })),
            inventory::kExpectedReport);
  EXPECT_EQ(must(db_.scan("items_by_shelf", {})).size(), 6U);
}

TEST_F(Api, ASnapshotStandsStillAndFindsItsCopiesEqual) {
  Model model;
  for (int i = 0; i < 1500; ++i) model[std::to_string(i)] = std::string(i < 40 ? 60'000 : 10, 'v');
  for (const TableOptions& options :
       {TableOptions{}, TableOptions{IndexKind::kHash, Partitioning::kEverywhere}}) {
    const std::string table = cluster_.new_table(options);
    store(db_, table, model);
    const Snapshot snapshot = must(db_.snapshot());
    must(db_.erase(table, "100"));
    must(db_.put(table, "new", "row"));

    Model walked;
    must(snapshot.walk(table,
                       [&](auto key, auto value) { return walked.emplace(key, value).second; }));
    EXPECT_TRUE(walked == model);
    EXPECT_EQ(must(snapshot.call(wire::kGet, {table, "100"})), "=" + model["100"]);
    EXPECT_TRUE(fails(snapshot.call(wire::kPut, {table, "k", "v"}), kInvalidArgument));
    EXPECT_TRUE(fails(snapshot.check_copies(cluster_.new_table()), kNotFound));
    const CopyCheck check = must(snapshot.check_copies(table));
    EXPECT_EQ(check.rows, model.size());
    EXPECT_EQ(check.copies, options == TableOptions{} ? must(db_.status()).partitions.size() : 2);
  }
  EXPECT_EQ(must(must(db_.snapshot()).check_copies()).differences, std::vector<std::string>{});
}

TEST_F(Api, ADigestFollowsEachKeyAndValue) {
  const auto digest_of = [&](const Model& rows) {
    const std::string table = cluster_.new_table({.partitioning = Partitioning::kEverywhere});
    store(db_, table, rows);
    const Reply reply =
        must(db_.snapshot()).call(wire::kDigest, {wire::encode(wire::WalkRequest{table}).view()});
    wire::DigestPage page;
    EXPECT_TRUE(wire::decode(must(reply), page));
    return page.digest;
  };
  const uint64_t digest = digest_of({{"a", "1"}, {"b", "2"}});
  EXPECT_EQ(digest, digest_of({{"a", "1"}, {"b", "2"}}));
  EXPECT_NE(digest, digest_of({{"a", "2"}, {"b", "1"}}));
  EXPECT_NE(digest, digest_of({{"a", "1"}, {"c", "2"}}));
  EXPECT_NE(digest, digest_of({{"a1", ""}, {"b", "2"}}));
}

TEST_F(Api, MadeUpRequestsAreRefused) {
  for (const uint64_t epoch : {uint64_t{1}, uint64_t{1} << 30, UINT64_MAX}) {
    const wire::CommitRequest commit{
        epoch, {{.table = table_, .unchanged_keys = {"k"}, .writes = {{.key = "k"}}}}};
    EXPECT_TRUE(fails(db_.call(wire::kCommit, {wire::encode(commit).view()}), kTooOld)) << epoch;
  }
  const std::string table = cluster_.new_table({IndexKind::kHash, Partitioning::kEverywhere});
  const Snapshot snapshot = must(db_.snapshot());
  for (const wire::WalkRequest& walk : {wire::WalkRequest{table, 0, "?"}, {table_, 5000}}) {
    EXPECT_TRUE(fails(snapshot.call(wire::kWalk, {wire::encode(walk).view()}), kInvalidArgument));
  }
  EXPECT_EQ(must(db_.get(table_, "k")), std::nullopt);
}

TEST(Expiry, AnOldSnapshotEndsTheWholeTransaction) {
  LiveCluster cluster({"--nodes", "1", "--set", "snapshot_max_age=1s"});
  const std::string table = cluster.new_table();
  Transaction writer = must(cluster.db.begin({Isolation::kSnapshot}));
  writer.put(table, "k", "v");
  Transaction reader = must(cluster.db.begin({Isolation::kSnapshot}));
  must(reader.begin_nested());
  Result<Rows> read = Rows{};
  for (int tries = 0; read.ok() && tries < 1000; ++tries) {
    std::this_thread::sleep_for(50ms);
    read = attempt([&] { return reader.scan(table, {}); });
  }
  EXPECT_TRUE(fails(read, kTooOld));
  EXPECT_EQ(reader.depth(), 0U);
  EXPECT_TRUE(fails(reader.commit(), kTooOld));
  EXPECT_TRUE(fails(writer.commit(), kTooOld));
  EXPECT_EQ(must(cluster.db.get(table, "k")), std::nullopt);
}

TEST(Failover, EachCallTakesEffectOnce) {
  for (const int signal : {SIGKILL, SIGSTOP}) {
    LiveCluster cluster;
    const std::string table = cluster.new_table();
    constexpr int kKeys = 50;
    constexpr int kRounds = 100;
    std::atomic<int> failed = 0;
    for (int i = 0; i < kKeys * kRounds; ++i) {
      if (i == kKeys * kRounds / 2) must(cluster.daemons->signal("node-2", signal));
      const std::string key = std::to_string(i % kKeys);
      cluster.db.call_async("test.increment", {table, key}, {},
                            [&](Reply& reply) { failed += !reply.ok(); });
      if (i % 1000 == 0) cluster.db.drain();
    }
    cluster.db.drain();
    EXPECT_EQ(failed, 0);
    const Rows rows = must(cluster.db.scan(table, {}));
    EXPECT_EQ(std::ranges::count(rows, std::to_string(kRounds), &KeyValue::value), kKeys);
    if (signal == SIGSTOP) must(cluster.daemons->signal("node-2", SIGCONT));
  }
}

}  // namespace
}  // namespace tactus
