// Timestamp ordering, a step at a time, at the primary and from another node.
#include "tests/protocol/scene.h"

namespace tactus {
namespace {

class TimestampOrdering : public SceneOnEachNode {
 protected:
  void SetUp() override { open(ProtocolKind::kTo); }

  // Takes its time at once, and does the rest when it is resumed.
  Play& early(const Play::Steps& rest) {
    get(here(), "f");  // So that its worker has seen the times of the first rows.
    return play(here(), [rest](Play& txn) {
      txn.get("f");
      txn.pause();
      rest(txn);
    });
  }
};

TEST_P(TimestampOrdering, AReadOfALaterWriteIsTooLate) {
  Play& reader = early([](Play& txn) { txn.get("b"); });
  ASSERT_EQ(put(here(), "b", "1").state, kCommitted);
  EXPECT_EQ(resume(reader), kAborted);
  EXPECT_EQ(reader.cause(), ConflictCause::kTooLate);
}

TEST_P(TimestampOrdering, AReaderCommitsAlthoughItsRowHasSinceBeenOverwritten) {
  Play& reader = early([](Play& txn) { txn.put("d", "1"); });
  ASSERT_EQ(put(here(), "f", "1").state, kCommitted);
  EXPECT_EQ(resume(reader), kCommitted);
}

TEST_P(TimestampOrdering, AWriteUnderALaterReadIsTooLateEvenOnceTheRowIsOverwritten) {
  Play& writer = early([](Play& txn) { txn.put("b", "early"); });
  ASSERT_EQ(get(here(), "b"), "0");
  ASSERT_EQ(put(here(), "b", "late").state, kCommitted);
  EXPECT_EQ(resume(writer), kAborted);
  EXPECT_EQ(writer.cause(), ConflictCause::kTooLate);
}

TEST_P(TimestampOrdering, AnInsertIntoALaterScanIsTooLate) {
  Play& writer = early([](Play& txn) { txn.put("c", "early"); });
  ASSERT_EQ(play(here(), [](Play& txn) { txn.count({"bb", "cc"}); }).state, kCommitted);
  EXPECT_EQ(resume(writer), kAborted);
}

TEST_P(TimestampOrdering, TheThomasRuleDropsABlindWriteUnderALaterOne) {
  Play& writer = early([](Play& txn) {
    txn.put("b", "early");
    txn.put("d", "early");
  });
  ASSERT_EQ(put(here(), "b", "late").state, kCommitted);
  EXPECT_EQ(resume(writer), kCommitted);
  EXPECT_EQ(get(here(), "b") + " " + get(here(), "d"), "late early");
}

TEST_P(TimestampOrdering, BufferedWritesAreSeenByNobody) {
  play(here(), [](Play& txn) {
    txn.put("b", txn.get("b") + "1");
    txn.pause();
  });
  EXPECT_EQ(get(here(), "b"), "0");
}

TEST_F(Scene, TimestampOrderingStampsManyRowsInSeveralMessages) {
  open(ProtocolKind::kTo);
  const auto messages_for = [&](char fill, bool blind) {
    const uint64_t before = messages();
    const Play& writer = play(remote(), [=](Play& txn) {
      for (int row = 100; row < 400; ++row) {
        const std::string key = std::to_string(row) + std::string(4000, fill);
        blind ? txn.put(key, "1") : txn.add(key);
      }
    });
    while (writer.state == kWaiting) settle();
    EXPECT_EQ(writer.state, kCommitted);
    return messages() - before;
  };
  const uint64_t without_stamps = messages_for('a', true);
  const uint64_t fetches = 2 * ((300 + kFetchBatch - 1) / kFetchBatch);
  EXPECT_EQ(messages_for('b', false), without_stamps + fetches + 2);
}

INSTANTIATE_TEST_SUITE_P(IsRemote, TimestampOrdering, testing::Bool());

}  // namespace
}  // namespace tactus
