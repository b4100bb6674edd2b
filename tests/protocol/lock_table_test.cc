#include "server/protocol/two_pl/lock_table.h"

#include <gtest/gtest.h>

namespace tactus {
namespace {

using enum LockTable::Verdict;
using Tickets = std::vector<uint64_t>;

// A requester's number is its id, its ticket and its birth, so lower is older.
class Locks : public testing::Test {
 protected:
  enum class Order : uint8_t { kNone, kPast, kWithin };

  LockTable::Verdict ask(uint64_t who, LockMode mode, Order order = Order::kNone) {
    const LockRequester requester{who, Duration(who), std::chrono::seconds(1),
                                  order != Order::kNone, order == Order::kWithin};
    return table.request(kName, mode, requester, {0, who}).verdict;
  }

  Tickets release(uint64_t who) {
    table.release(kName, kAllRights, who);
    return table.take_ended(0);
  }

  static constexpr LockName kName{};
  LockTable table{1, [](unsigned) {}};
};

TEST_F(Locks, ModesAreCompatibleAsInGraysTable) {
  const std::array<LockMode, 5> modes{kIntendShared, kIntendExclusive, kShared,
                                      kShared | kIntendExclusive, kExclusive};
  const std::array<std::string_view, 5> compatible{"yyyy-", "yy---", "y-y--", "y----", "-----"};
  for (size_t held = 0; held < modes.size(); ++held) {
    for (size_t wanted = 0; wanted < modes.size(); ++wanted) {
      ASSERT_EQ(ask(1, modes[held]), kGranted);
      EXPECT_EQ(ask(2, modes[wanted]), compatible[held][wanted] == 'y' ? kGranted : kRefused)
          << held << " then " << wanted;
      release(1);
      release(2);
    }
  }
  EXPECT_EQ(table.held(kName), 0);
}

TEST_F(Locks, TheOlderWaitsAndTheYoungerDies) {
  ASSERT_EQ(ask(5, kExclusive), kGranted);
  EXPECT_EQ(ask(6, kShared), kRefused);
  EXPECT_EQ(ask(4, kShared), kWaiting);
  EXPECT_EQ(release(5), Tickets{4});
  EXPECT_TRUE(table.end_wait(kName, kShared, 4));
}

TEST_F(Locks, ReadersDoNotOvertakeAWaitingWriter) {
  ASSERT_EQ(ask(5, kShared), kGranted);
  ASSERT_EQ(ask(4, kExclusive), kWaiting);
  EXPECT_EQ(ask(6, kShared), kRefused);
  EXPECT_EQ(ask(3, kShared), kWaiting);
  EXPECT_EQ(release(5), Tickets{4});
  EXPECT_EQ(release(4), Tickets{3});
}

TEST_F(Locks, OfTwoReadersThatBothUpgradeOneDies) {
  ASSERT_EQ(ask(1, kShared), kGranted);
  ASSERT_EQ(ask(2, kShared), kGranted);
  EXPECT_EQ(ask(1, kExclusive), kWaiting);
  EXPECT_EQ(ask(2, kExclusive), kRefused);
  EXPECT_EQ(release(2), Tickets{1});
  EXPECT_TRUE(table.end_wait(kName, kExclusive, 1));
}

TEST_F(Locks, AWaiterDiesWhenAnOlderHolderGetsInItsWay) {
  ASSERT_EQ(ask(1, kIntendShared), kGranted);
  ASSERT_EQ(ask(5, kIntendExclusive), kGranted);
  ASSERT_EQ(ask(3, kShared), kWaiting);
  EXPECT_EQ(ask(1, kIntendExclusive), kGranted);
  EXPECT_EQ(table.take_ended(0), Tickets{3});
  EXPECT_FALSE(table.end_wait(kName, kShared, 3));
}

TEST_F(Locks, OnlyARequestInOrderWaitsForAnOrderedHolder) {
  ASSERT_EQ(ask(5, kExclusive, Order::kWithin), kGranted);
  EXPECT_EQ(ask(1, kShared), kRefused);
  EXPECT_EQ(ask(2, kShared, Order::kPast), kRefused);
  EXPECT_EQ(ask(9, kShared, Order::kWithin), kWaiting);
}

TEST_F(Locks, AWithdrawnWaiterFreesThoseBehindIt) {
  ASSERT_EQ(ask(5, kShared), kGranted);
  ASSERT_EQ(ask(4, kExclusive), kWaiting);
  ASSERT_EQ(ask(3, kShared), kWaiting);
  EXPECT_FALSE(table.end_wait(kName, kExclusive, 4));
  EXPECT_EQ(table.take_ended(0), Tickets{3});
}

}  // namespace
}  // namespace tactus
