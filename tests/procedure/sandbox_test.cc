// The same calls go to a Sandbox and to a real node, and must have the same outcomes.
#include "tactus/sandbox.h"

#include <set>

#include "common/random.h"
#include "tactus/client.h"
#include "tests/client/checks.h"
#include "tests/cluster/test_cluster.h"

namespace tactus {
namespace {

using enum ErrorCode;

constexpr const char* kPlugin = TACTUS_TEST_PLUGINS "/script_plugin.so";

// See script_plugin.cc.
struct Step {
  std::string verb;
  std::string table = "tree";
  std::string key;
  std::string text;
  int64_t number = 0;
};

using Script = std::vector<Step>;

Step random_step(Random& random) {
  const auto any = [&](std::initializer_list<const char*> words) {
    return std::string(std::data(words)[random.below(words.size())]);
  };
  const auto word = [&] { return any({"", "a", "ab", "b", "\xff", "7", "-12", "007"}); };
  Step step{any({"get", "get-two", "put", "put", "replace", "insert", "update", "erase", "add",
                 "scan", "scan-back", "nest", "nest", "call", "swallow"}),
            random.below(8) == 0 ? "hash" : "tree", word(), word(),
            static_cast<int64_t>(random.below(4))};
  if (random.below(12) == 0) step.verb = any({"abort", "throw"});
  if (random.below(60) == 0) step.table = "missing";
  if (step.verb == "call") step.text = any({"tactus.get", "tactus.delete", "tactus.put", "steps"});
  return step;
}

class SandboxAndNode : public testing::Test {
 protected:
  SandboxAndNode()
      : cluster_(
            must(TestCluster::start({"--nodes", "1", "--set", std::string("plugins=") + kPlugin}))),
        node_(must(Client::connect(
            {.cluster = cluster_->address(), .timeout = std::chrono::minutes(2)}))) {
    must(sandbox_.load(kPlugin));
    for (const auto& [name, index] :
         {std::pair("tree", IndexKind::kBtree), std::pair("hash", IndexKind::kHash)}) {
      must(sandbox_.create_table(name, {.index = index}));
      must(node_.create_table(name, {.index = index}));
    }
  }

  Result<std::string> both(const Script& script, std::string_view procedure = "script") {
    std::vector<std::string> words;
    for (const Step& step : script) {
      words.insert(words.end(),
                   {step.verb, step.table, step.key, step.text, std::to_string(step.number)});
    }
    const std::vector<std::string_view> args(words.begin(), words.end());
    const Reply real = node_.call(procedure, args);
    Result<std::string> imitated = sandbox_.call(procedure, args);
    EXPECT_EQ(imitated.ok() ? *imitated : describe(imitated.error()),
              real.ok() ? *real : describe(real.error()))
        << procedure << testing::PrintToString(words).substr(0, 2000);
    return imitated;
  }

  std::unique_ptr<TestCluster> cluster_;
  Client node_;
  Sandbox sandbox_;
};

TEST_F(SandboxAndNode, AgreeOnRandomScripts) {
  Random random(1);
  std::set<std::string_view> outcomes;
  for (int round = 0; round < 600 && !HasFailure(); ++round) {
    Script script(1 + random.below(8));
    for (Step& step : script) step = random_step(random);
    script.push_back({.verb = "scan", .number = 100});
    const auto outcome = both(script, round % 10 == 8   ? "read_only_script"
                                      : round % 10 == 9 ? "steps"
                                                        : "script");
    outcomes.insert(outcome.ok() ? "ok" : name_of(outcome.error().code));
  }
  EXPECT_EQ(outcomes,
            (std::set<std::string_view>{"ok", "aborted", "invalid_argument", "not_found"}));
}

TEST_F(SandboxAndNode, AgreeAtEachLimit) {
  for (const size_t over : {0, 1}) {
    const auto check = [&](const Script& script) {
      const Result<std::string> outcome = both(script);
      EXPECT_TRUE(over == 0 ? succeeds(outcome) : fails(outcome, kTooLarge)) << script[0].verb;
    };
    const auto past = [over](size_t limit) { return static_cast<int64_t>(limit + over); };
    check({{.verb = "put", .key = std::string(kMaxKeyBytes + over, 'k')}});
    check({{.verb = "scan", .key = std::string(kMaxKeyBytes + 1 + over, 'k'), .number = 1}});
    check({{.verb = "fill", .number = past(kMaxValueBytes)}});
    check({{.verb = "return", .number = past(kMaxResultBytes)}});
    check(Script(kMaxNesting - 1 + over, {.verb = "nest", .number = 100}));

    // What is undone or overwritten does not count.
    Script writes = {{.verb = "nest", .number = 2},
                     {.verb = "fill", .key = "undone", .number = 1000},
                     {.verb = "abort"},
                     {.verb = "fill", .key = "a", .number = 1000}};
    for (char key = 'a'; key < 'a' + 16; ++key) {
      writes.push_back({.verb = "fill", .key = {key}, .number = kMaxValueBytes - 1});
    }
    writes.back().number += static_cast<int64_t>(over);
    check(writes);
  }
  EXPECT_EQ(must(both({{.verb = "add-blindly", .key = "sum", .number = INT64_MAX},
                       {.verb = "get", .key = "sum"}})),
            "done 19:9223372036854775807 ");
  EXPECT_TRUE(fails(both({{.verb = "add", .key = "sum", .number = 1}}), kInvalidArgument, "fit"));
  EXPECT_TRUE(fails(both({}, "nothing"), kNotFound, "no procedure \"nothing\""));
  EXPECT_TRUE(fails(both({}, "nothing"), kNotFound, "the setting \"plugins\""));
}

TEST(Sandbox, TransactReturnsItsValueOrUndoesItsWrites) {
  Sandbox db;
  must(db.create_table("t"));
  EXPECT_TRUE(fails(db.create_table("t"), kInvalidArgument, "already exists"));
  EXPECT_TRUE(fails(db.create_table(""), kInvalidArgument, "its name is empty"));
  must(db.transact([](Context& txn) { txn.put("t", "k", "kept"); }));
  const auto fail_halfway = [](Context& txn) {
    txn.put("t", "k", "undone");
    txn.put("missing", "k", "");
  };
  EXPECT_TRUE(fails(db.transact(fail_halfway), kNotFound, "no table \"missing\""));
  EXPECT_EQ(must(db.transact([](Context& txn) { return std::string(*txn.get("t", "k")); })),
            "kept");
}

TEST(Sandbox, RunsLinkedProceduresAndRefusesWhatNeedsANode) {
  Sandbox db;
  static int declared = 0;
  declared = 0;
  db.registry().add_procedure(
      "relay", [](Context& txn, Args args) { return txn.call(args[0], {}); },
      {.declare = [](Declaration& /*rows*/, Args /*args*/) { ++declared; }});
  EXPECT_TRUE(fails(db.call("relay", {"tactus.list_tables"}), kNotFound, "needs a node"));
  EXPECT_TRUE(fails(db.call("tactus.list_tables"), kNotFound, "needs a node"));
  EXPECT_EQ(declared, 1);
  EXPECT_TRUE(fails(db.load(TACTUS_TEST_PLUGINS "/future_plugin.so"), kInvalidArgument, "ABI 999"));
}

}  // namespace
}  // namespace tactus
