// Which writes a node admits, which it makes wait, and which it refuses.
#include <gtest/gtest.h>

#include "server/memory/memory_budget.h"
#include "tests/runtime/manual_clock.h"

namespace tactus {
namespace {

constexpr uint64_t kMiB = 1 << 20;
constexpr uint64_t kLimit = 64 * kMiB;
constexpr unsigned kHolders = 4;

class Credit : public testing::Test {
 protected:
  Credit() { ledger_.begin_view(kHolders); }

  void add_rows(uint64_t mebibytes) {
    while (mebibytes-- > 0)
      blocks_.push_back(allocator_.allocate(value_class(kMiB), Budget::kUnlimited));
  }

  static CreditRequest insert(uint64_t bytes) { return {.need = {bytes, bytes, 100, true}}; }
  static CreditRequest erase(uint64_t bytes) { return {.need = {.bytes = bytes}}; }

  CreditVerdict verdict(const CreditRequest& request, bool is_dropping = false) {
    return ledger_.ask(request, is_dropping).verdict;
  }

  ManualClock clock_;
  const std::unique_ptr<Arena> arena_ = Arena::create({.limit_bytes = kLimit}).value();
  Allocator allocator_{*arena_, /*caches=*/false};
  Store store_{*arena_};
  VersionStore versions_{clock_, std::chrono::seconds(30), nullptr};
  MemoryBudget memory_{store_, versions_};
  CreditLedger& ledger_ = memory_.ledger();
  std::vector<Offset> blocks_;
};

TEST_F(Credit, WritesOnTheirWayCountUntilTheyAreSettled) {
  uint64_t granted = 0;
  while (verdict(insert(kMiB)) == CreditVerdict::kGranted) granted += kMiB;
  EXPECT_EQ(granted, kLimit + kLimit / 32);
  EXPECT_EQ(verdict(insert(kMiB)), CreditVerdict::kWait);
  ledger_.settle(kMiB);
  EXPECT_EQ(verdict(insert(kMiB)), CreditVerdict::kGranted);
  ledger_.begin_view(kHolders);
  EXPECT_EQ(verdict(insert(kLimit)), CreditVerdict::kGranted);
}

TEST_F(Credit, WhatHoldersKeepNeverMakesAWriteWait) {
  CreditRequest request = insert(0);
  request.wants_spare = true;
  for (unsigned holder = 0; holder < kHolders; ++holder) {
    const CreditReply reply = ledger_.ask(request, false);
    ASSERT_EQ(reply.spare, reply.most_kept);
    ASSERT_EQ(verdict(insert(reply.most_kept)),
              CreditVerdict::kGranted);  // Applied, and not returned.
  }
  add_rows(63);
  request = insert(kMiB);
  request.wants_spare = true;
  const CreditReply last = ledger_.ask(request, false);
  EXPECT_EQ(last.verdict, CreditVerdict::kGranted);
  EXPECT_EQ(last.spare, 0U);
}

TEST_F(Credit, FullNodeRefusesGrowthAllowsDeletesAndSaysSoUntilItHasRoom) {
  add_rows(64);
  EXPECT_EQ(memory_.refusal_cause(), "");
  EXPECT_EQ(verdict(insert(100)), CreditVerdict::kRefused);
  EXPECT_EQ(memory_.refusal_cause(), "its rows and indexes fill memory_limit");
  EXPECT_EQ(verdict(erase(8 * kMiB)), CreditVerdict::kGranted);
  EXPECT_EQ(ledger_.ask(erase(9 * kMiB), false).shortage, Shortage::kTransaction);
  ledger_.settle(8 * kMiB);
  allocator_.free(value_class(kMiB), blocks_.back());
  EXPECT_EQ(memory_.refusal_cause(), "");
}

TEST_F(Credit, NodeThatIsFarAboveItsLimitCanStillBeEmptied) {
  add_rows(100);
  EXPECT_EQ(verdict(insert(100)), CreditVerdict::kRefused);
  EXPECT_EQ(verdict(erase(2 * kMiB)), CreditVerdict::kGranted);
}

TEST_F(Credit, WriteWaitsForMemoryThatCanBeFreed) {
  add_rows(64);
  EXPECT_EQ(verdict(insert(100), /*is_dropping=*/true), CreditVerdict::kWait);
  EXPECT_FALSE(ledger_.take_call_for_compaction());

  store_.add_misfit_bytes(2 * kMiB);
  EXPECT_EQ(verdict(insert(100)), CreditVerdict::kWait);
  EXPECT_TRUE(ledger_.take_call_for_compaction());
  store_.add_misfit_bytes(-2 * int64_t{kMiB});

  memory_.add_tombstones(10, kMiB);
  CreditRequest request = insert(100);
  EXPECT_EQ(verdict(request), CreditVerdict::kWait);
  EXPECT_EQ(memory_.refusal_cause(), "");
  request.is_last_try = true;
  EXPECT_EQ(verdict(request), CreditVerdict::kRefused);
  EXPECT_EQ(ledger_.refusing_for(), Shortage::kHistory);
}

TEST_F(Credit, OnlyTheOldestSnapshotIsGivenUpAndOnlyUnderPressure) {
  versions_.open_snapshot(Epoch{5});
  versions_.open_snapshot(Epoch{6});
  versions_.add_block(Epoch{7}, 4 * kMiB);
  versions_.retire(Epoch{9});
  add_rows(59);
  EXPECT_EQ(verdict(insert(kMiB)), CreditVerdict::kGranted);
  memory_.limit_history();
  EXPECT_EQ(versions_.snapshot_given_up(), Epoch{});
  add_rows(1);
  EXPECT_EQ(verdict(insert(kMiB)), CreditVerdict::kWait);
  EXPECT_EQ(versions_.snapshot_given_up(), Epoch{5});

  versions_.close_snapshot(Epoch{5}, Epoch{10});
  versions_.retire(Epoch{10});
  versions_.add_block(Epoch{11}, 5 * kMiB);
  memory_.limit_history();
  EXPECT_EQ(versions_.snapshot_given_up(), Epoch{6});
}

}  // namespace
}  // namespace tactus
