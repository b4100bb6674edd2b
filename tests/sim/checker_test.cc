#include "tests/sim/history/checker.h"

#include <gtest/gtest.h>

#include "tests/sim/workload/recorder.h"

namespace tactus::history {
namespace {

constexpr Interval kTogether{1, 10};
constexpr Interval kLater{11, 20};
constexpr Interval kLast{21, 30};

// Values are written as the transactions that built them.
List list_of(const std::vector<uint64_t>& writers) {
  List list;
  for (const uint64_t writer : writers) list.push_back(token_of(writer, 0));
  return list;
}

Op reads(const char* key, const std::vector<uint64_t>& writers = {}) {
  return {Op::Kind::kRead, key, list_of(writers)};
}

Op writes(const char* key, const std::vector<uint64_t>& writers) {
  return {Op::Kind::kWrite, key, list_of(writers)};
}

Op erases(const char* key) { return writes(key, {}); }
Op finds(const char* key) { return {Op::Kind::kFind, key}; }

Op scans(const std::vector<std::pair<const char*, uint64_t>>& rows, size_t limit = 99,
         bool reverse = false) {
  Op op{.kind = Op::Kind::kScan, .key = "a", .to = "x", .limit = limit, .reverse = reverse};
  for (const auto& [key, writer] : rows) op.rows.emplace_back(key, list_of({writer}));
  return op;
}

class CheckerTest : public testing::Test {
 protected:
  // Transactions are numbered from 1 in the order of these calls.
  Transaction& add(Interval time, std::vector<Op> ops) {
    return history_.emplace_back(
        Transaction{.id = history_.size() + 1, .time = time, .ops = std::move(ops)});
  }

  void add_snapshot(uint64_t epoch, std::vector<Op> ops) {
    Transaction& reader = add(kTogether, std::move(ops));
    reader.isolation = Isolation::kSnapshot;
    reader.snapshot = epoch;
  }

  std::string_view verdict() const {
    const std::optional<Anomaly> anomaly = check(history_);
    return anomaly ? name_of(anomaly->kind) : "sound";
  }

  // The verdict with one more transaction.
  std::string_view verdict_with(Interval time, std::vector<Op> ops) {
    add(time, std::move(ops));
    const std::string_view found = verdict();
    history_.pop_back();
    return found;
  }

  History history_;
};

TEST_F(CheckerTest, G0) {
  add(kTogether, {reads("x"), writes("x", {1}), reads("y", {2}), writes("y", {2, 1})});
  add(kTogether, {reads("y"), writes("y", {2}), reads("x", {1}), writes("x", {1, 2})});
  EXPECT_EQ(verdict(), "G0");
}

TEST_F(CheckerTest, BlindWritesThatInterleave) {
  add(kTogether, {writes("x", {1}), writes("y", {1})});
  add(kTogether, {writes("x", {2}), writes("y", {2})});
  EXPECT_EQ(verdict_with(kLater, {reads("x", {1}), reads("y", {1})}), "sound");
  EXPECT_EQ(verdict_with(kLater, {reads("x", {2}), reads("y", {2})}), "sound");
  EXPECT_EQ(verdict_with(kLater, {reads("x", {1}), reads("y", {2})}), "G0");
}

TEST_F(CheckerTest, G1aFromAFailedCall) {
  add(kTogether, {writes("x", {1})}).fate = Fate::kFailed;
  EXPECT_EQ(verdict_with(kLater, {reads("x")}), "sound");
  EXPECT_EQ(verdict_with(kLater, {reads("x", {1})}), "G1a");
}

TEST_F(CheckerTest, G1aFromAnUndoneChild) {
  add(kTogether, {{Op::Kind::kBegin},
                  writes("x", {1}),
                  {Op::Kind::kUndo},
                  reads("x"),
                  {Op::Kind::kBegin},
                  writes("y", {1}),
                  {Op::Kind::kKeep}});
  EXPECT_EQ(verdict_with(kLater, {reads("x"), reads("y", {1})}), "sound");
  EXPECT_EQ(verdict_with(kLater, {reads("x", {1})}), "G1a");
}

TEST_F(CheckerTest, G1b) {
  add(kTogether, {writes("x", {1}), {Op::Kind::kWrite, "x", {token_of(1, 1)}}});
  EXPECT_EQ(verdict_with(kTogether, {reads("x", {1})}), "G1b");
}

TEST_F(CheckerTest, G1c) {
  add(kTogether, {writes("x", {1}), reads("y", {2})});
  add(kTogether, {writes("y", {2}), reads("x", {1})});
  EXPECT_EQ(verdict(), "G1c");
}

TEST_F(CheckerTest, GSingle) {
  add(kTogether, {writes("x", {1}), writes("y", {1})});
  EXPECT_EQ(verdict_with(kTogether, {reads("x"), reads("y")}), "sound");
  EXPECT_EQ(verdict_with(kTogether, {reads("x"), reads("y", {1})}), "G-single");
  EXPECT_EQ(verdict_with(kTogether, {reads("x"), finds("y")}), "G-single");
}

TEST_F(CheckerTest, WriteSkewIsForSnapshotIsolationOnly) {
  add(kTogether, {reads("x"), writes("y", {1})});
  add(kTogether, {reads("y"), writes("x", {2})});
  EXPECT_EQ(verdict(), "G2-item");
  EXPECT_EQ(check(history_)->evidence,
            "a cycle:\n  T1 precedes T2: it missed a write, at \"x\""
            "\n  T2 precedes T1: it missed a write, at \"y\"");
  for (Transaction& transaction : history_) transaction.isolation = Isolation::kSnapshot;
  EXPECT_EQ(verdict(), "sound");
}

TEST_F(CheckerTest, SnapshotIsolationLosesNoUpdate) {
  add(kTogether, {reads("x"), writes("x", {1})}).isolation = Isolation::kSnapshot;
  add(kTogether, {reads("x"), writes("x", {2})}).isolation = Isolation::kSnapshot;
  EXPECT_EQ(verdict(), "G0");
}

TEST_F(CheckerTest, Phantom) {
  add(kTogether, {scans({}), writes("b", {1})});
  EXPECT_EQ(verdict_with(kTogether, {scans({}), writes("x", {2})}), "sound");
  EXPECT_EQ(verdict_with(kTogether, {scans({}), writes("c", {2})}), "phantom");
}

TEST_F(CheckerTest, ALimitedScanCoversOnlyWhatItPassed) {
  add(kTogether, {writes("b", {1}), writes("c", {1}), writes("d", {1})});
  EXPECT_EQ(verdict_with(kLater, {scans({{"b", 1}}, 1)}), "sound");
  EXPECT_EQ(verdict_with(kLater, {scans({{"d", 1}, {"c", 1}}, 2, true)}), "sound");
  EXPECT_EQ(verdict_with(kLater, {scans({{"b", 1}}, 2)}), "phantom");
  EXPECT_EQ(verdict_with(kLater, {scans({{"c", 1}}, 1)}), "phantom");
  EXPECT_EQ(verdict_with(kLater, {scans({{"c", 1}}, 1, true)}), "phantom");
  EXPECT_EQ(verdict_with(kLater, {scans({{"c", 1}, {"b", 1}})}), "malformed scan");
  EXPECT_EQ(verdict_with(kLater, {scans({{"b", 1}, {"c", 1}}, 1)}), "malformed scan");
}

TEST_F(CheckerTest, StaleAndFutureReads) {
  add(kTogether, {writes("x", {1})});
  add(kLater, {writes("x", {2})});
  EXPECT_EQ(verdict_with(kLater, {reads("x", {1})}), "sound");
  EXPECT_EQ(verdict_with(kLater, {reads("x")}), "stale read");
  EXPECT_EQ(verdict_with(kLast, {reads("x", {1})}), "stale read");
  EXPECT_EQ(verdict_with(kTogether, {reads("x", {2})}), "stale read");
}

TEST_F(CheckerTest, DeletesAndReinserts) {
  add(kTogether, {writes("x", {1})});
  add(kLater, {erases("x")});
  EXPECT_EQ(verdict_with(kLast, {reads("x", {1})}), "stale read");
  EXPECT_EQ(verdict_with(kLast, {finds("x")}), "stale read");
  add(kLater, {reads("x"), writes("x", {3})});
  EXPECT_EQ(verdict_with(kLast, {reads("x", {3})}), "sound");
  EXPECT_EQ(verdict_with(kLast, {reads("x")}), "stale read");
  add(kLater, {erases("x")});
  EXPECT_EQ(verdict_with(kLast, {reads("x")}), "sound");
}

TEST_F(CheckerTest, LostWrite) {
  add(kTogether, {writes("x", {1})});
  add(kLater, {reads("x")}).is_final_state = true;
  EXPECT_EQ(verdict(), "lost write");
}

TEST_F(CheckerTest, AppliedTwice) {
  add(kTogether, {reads("x"), writes("x", {1})});
  EXPECT_EQ(verdict_with(kLater, {reads("x", {1, 1})}), "applied twice");
}

TEST_F(CheckerTest, AnUnknownOutcomeIsAllOrNothingAtAnyLaterTime) {
  add(kTogether, {writes("x", {1}), writes("y", {1})}).fate = Fate::kUnknown;
  add(kLater, {reads("x"), reads("y")});
  EXPECT_EQ(verdict(), "sound");
  EXPECT_EQ(verdict_with(kLast, {reads("x", {1}), reads("y", {1})}), "sound");
  EXPECT_EQ(verdict_with(kLast, {reads("x", {1}), reads("y")}), "G-single");
}

TEST_F(CheckerTest, OwnWrites) {
  EXPECT_EQ(verdict_with(kTogether, {writes("b", {1}), scans({{"b", 1}})}), "sound");
  EXPECT_EQ(verdict_with(kTogether, {writes("b", {1}), scans({})}), "own write missed");
  EXPECT_EQ(verdict_with(kTogether, {erases("b"), finds("b")}), "own write missed");
}

TEST_F(CheckerTest, ASnapshotIsExactlyItsEpoch) {
  add(kTogether, {writes("x", {1})}).epochs = {5, 5};
  add(kTogether, {writes("x", {2})}).epochs = {6, 6};
  add_snapshot(5, {reads("x", {1})});
  EXPECT_EQ(verdict(), "sound");
  for (const uint64_t epoch : {4, 6}) {
    history_.back().snapshot = epoch;
    EXPECT_EQ(verdict(), "wrong snapshot") << epoch;
  }
}

TEST_F(CheckerTest, NoDependencyPointsToAnEarlierEpoch) {
  add(kTogether, {writes("x", {1})}).epochs = {5, 5};
  add(kTogether, {reads("x"), writes("y", {2})}).epochs = {5, 5};
  EXPECT_EQ(verdict(), "sound");
  history_.back().epochs = {6, 6};
  EXPECT_EQ(verdict(), "backward dependency");
}

TEST_F(CheckerTest, EarlyReply) {
  add(kTogether, {writes("x", {1})}).epochs = {5, 5};
  add(kLater, {writes("y", {2})}).epochs = {5, 5};
  EXPECT_EQ(verdict(), "early reply");
}

TEST_F(CheckerTest, FindsOneStaleReadInALongHistory) {
  constexpr uint64_t kLength = 20000;
  constexpr uint64_t kOverlap = 16;
  add({1, kOverlap}, {writes("x", {1})});
  for (uint64_t id = 2; id <= kLength; ++id) {
    add({id, id + kOverlap}, {reads("x", {id - 1}), writes("x", {id})});
  }
  EXPECT_EQ(verdict_with({900, 901}, {reads("x", {900 - kOverlap - 1})}), "sound");
  EXPECT_EQ(verdict_with({900, 901}, {reads("x", {900 - kOverlap - 2})}), "stale read");
}

using workload::Action;

std::string_view verdict_of(const workload::Record& record, const workload::Rows& final_rows) {
  const auto anomaly = check(workload::history_of({&record, 1}, final_rows, kLast.first).value());
  return anomaly ? name_of(anomaly->kind) : "sound";
}

TEST(RecorderTest, AnyChangedByteOfAListOrItsFillerIsTorn) {
  const workload::Record put{{1, false, {{Action::kPut, 0, 1}}}, {.time = kTogether}, "[]"};
  const std::string value = encode(workload::RowContent{}.appended(token_of(1, 0)), 100);
  const std::pair place(0U, workload::key_text(1));
  EXPECT_EQ(verdict_of(put, {{place, value}}), "sound");
  EXPECT_EQ(verdict_of(put, {{place, value.substr(0, value.size() - 1)}}), "torn value");
  for (size_t index = sizeof(workload::RowContent::marks); index < value.size(); ++index) {
    std::string torn = value;
    torn[index] ^= 1;
    EXPECT_EQ(verdict_of(put, {{place, torn}}), "torn value") << index;
  }
}

TEST(RecorderTest, ACounterTellsHowOftenEachAdditionRan) {
  const workload::Record add{
      {1, false, {{Action::kAdd, workload::kCounters, 0, 0, 1}}}, {.time = kTogether}, "[]"};
  const std::pair counter(workload::kCounters, std::string("0"));
  EXPECT_EQ(verdict_of(add, {{counter, "4"}}), "sound");
  EXPECT_EQ(verdict_of(add, {{counter, "8"}}), "applied twice");
  EXPECT_EQ(verdict_of(add, {}), "lost write");
}

TEST(RecorderTest, AReceiptSettlesAnUnknownOutcome) {
  const workload::Record add{{1, true, {{Action::kAdd, workload::kCounters}}},
                             {.fate = Fate::kUnknown, .time = kTogether}};
  const workload::Rows::value_type sum{{workload::kCounters, "0"}, "1"};
  const workload::Rows::value_type receipt{{workload::kReceipts, "1"}, "[]"};
  EXPECT_EQ(verdict_of(add, {}), "sound");
  EXPECT_EQ(verdict_of(add, {sum, receipt}), "sound");
  EXPECT_EQ(verdict_of(add, {sum}), "G1a");
  EXPECT_EQ(verdict_of(add, {receipt}), "G-single");
}

}  // namespace
}  // namespace tactus::history
