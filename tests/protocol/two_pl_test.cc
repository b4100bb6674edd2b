// Two-phase locking, a step at a time, at the primary and from another node.
#include "tests/protocol/scene.h"

namespace tactus {
namespace {

class TwoPhaseLocking : public SceneOnEachNode {
 protected:
  void SetUp() override { open(ProtocolKind::kTwoPl); }

  // Whether a younger writer is refused while a reader holds what it has read.
  bool bars(const Play::Steps& reads, const Play::Steps& writes) {
    Play& reader = play(here(), [&](Play& txn) {
      reads(txn);
      txn.pause();
    });
    const Play::State writer = play(here(), writes).state;
    EXPECT_NE(writer, kWaiting);
    EXPECT_EQ(resume(reader), kCommitted);
    return writer == kAborted;
  }

  static Play::Steps putting(const std::string& key) {
    return [key](Play& txn) { txn.put(key, "1"); };
  }
};

TEST_P(TwoPhaseLocking, AYoungerWriterDiesAndAnOlderOneWaits) {
  Play& older = play(here(), [](Play& txn) {
    txn.pause();
    txn.put("b", "older");
  });
  Play& reader = hold(here(), "b");
  const Play& younger = put(here(), "b", "younger");
  EXPECT_EQ(younger.state, kAborted);
  EXPECT_EQ(younger.cause(), ConflictCause::kLockBusy);
  EXPECT_EQ(resume(older), kWaiting);
  EXPECT_EQ(resume(reader), kCommitted);
  EXPECT_EQ(older.state, kCommitted);
  EXPECT_EQ(get(here(), "b"), "older");
}

TEST_P(TwoPhaseLocking, AScanLocksItsRowsAndTheGapUpToTheNextKey) {
  const auto scan = [](Play& txn) { EXPECT_EQ(txn.count({"c", "e"}), 1U); };
  EXPECT_TRUE(bars(scan, putting("cc")));
  EXPECT_TRUE(bars(scan, putting("d")));
  EXPECT_TRUE(bars(scan, putting("dd")));
  EXPECT_TRUE(bars(scan, [](Play& txn) { txn.erase("f"); })) << "its gap would join the next";
  EXPECT_FALSE(bars(scan, putting("f")));
  EXPECT_FALSE(bars(scan, putting("a")));
  EXPECT_FALSE(bars(scan, putting("g")));
  EXPECT_TRUE(bars([](Play& txn) { txn.count({"x"}); }, putting("z")));
}

TEST_P(TwoPhaseLocking, AnAbsentKeyIsLockedByItself) {
  EXPECT_TRUE(bars([](Play& txn) { txn.get("c"); }, putting("c")));
  EXPECT_FALSE(bars([](Play& txn) { txn.get("e"); }, putting("ee")));
}

TEST_P(TwoPhaseLocking, ManyRowLocksEscalateToThePartition) {
  const auto reading = [](int rows) {
    return [rows](Play& txn) {
      for (int row = 0; row < rows; ++row) txn.get(std::to_string(row));
    };
  };
  EXPECT_FALSE(bars(reading(1024), putting("b")));
  EXPECT_TRUE(bars(reading(1025), putting("b")));
  EXPECT_FALSE(bars(reading(1025), [](Play& txn) { txn.get("b"); }));
}

TEST_P(TwoPhaseLocking, DeclaredKeysAreWaitedForWhateverTheAgeOrOrder) {
  const auto swap = [&](const std::string& one, const std::string& other) -> Play& {
    return play(
        here(),
        [=](Play& txn) {
          txn.put(one, txn.get(other) + one);
          txn.pause();
          txn.put(other, txn.get(other) + "!");
        },
        [=](Play& txn) { txn.row(one).intends_write = txn.row(other).intends_write = true; });
  };
  Play& reader = hold(here(), "d");
  Play& first = swap("b", "d");
  Play& second = swap("d", "b");
  EXPECT_EQ(first.state, kWaiting);
  EXPECT_EQ(resume(reader), kCommitted);
  EXPECT_EQ(second.state, kWaiting);
  EXPECT_EQ(resume(first), kCommitted);
  EXPECT_EQ(resume(second), kCommitted);
  EXPECT_EQ(get(here(), "b") + " " + get(here(), "d"), "0b! 0bd");
}

TEST_P(TwoPhaseLocking, DeclaredRowsDoNotEscalateOnceTheyAreHeld) {
  Play& other = play(here(), [](Play& txn) { txn.pause(); }, [](Play& txn) { txn.row("f"); });
  constexpr int kRows = 1000;  // With their gaps, twice the locks that would escalate.
  const Play& writer = play(
      here(),
      [](Play& txn) {
        for (int row = 0; row < kRows; ++row) txn.put(std::to_string(row), "1");
      },
      [](Play& txn) {
        for (int row = 0; row < kRows; ++row) txn.row(std::to_string(row)).intends_write = true;
      });
  EXPECT_EQ(writer.state, kCommitted);
  EXPECT_EQ(resume(other), kCommitted);
}

TEST_P(TwoPhaseLocking, ARefusedScanWaitsWhenItRunsInOrder) {
  Play& writer = play(
      here(), [](Play& txn) { txn.pause(); }, [](Play& txn) { txn.row("d").intends_write = true; });
  const auto scan = [](Play& txn) { EXPECT_EQ(txn.count({"a", "z"}), 3U); };
  Play& scanner = play(here(), scan);
  ASSERT_EQ(scanner.state, kAborted);
  retry_in_order(scanner);
  EXPECT_EQ(scanner.state, kWaiting);
  EXPECT_EQ(resume(writer), kCommitted);
  EXPECT_EQ(scanner.state, kCommitted);
}

TEST_P(TwoPhaseLocking, OneThatRunsAloneWaitsForAllAndShutsAllOut) {
  Play& reader = hold(here(), "b");
  Play& alone = play(here(), [](Play& txn) { txn.pause(); }, {}, {.alone = true});
  EXPECT_EQ(alone.state, kWaiting);
  EXPECT_EQ(resume(reader), kCommitted);
  EXPECT_EQ(alone.state, kPaused);
  EXPECT_EQ(get(here(), "f"), "aborted");
  EXPECT_EQ(resume(alone), kCommitted);
  EXPECT_EQ(get(here(), "f"), "0");
}

INSTANTIATE_TEST_SUITE_P(IsRemote, TwoPhaseLocking, testing::Bool());

}  // namespace
}  // namespace tactus
