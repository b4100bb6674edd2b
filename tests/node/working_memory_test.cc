// Calls that compete for a node's working memory.
#include <gtest/gtest.h>

#include <bit>
#include <deque>

#include "server/node/calls/executor.h"
#include "server/txn/scan.h"
#include "tests/txn/pair.h"

namespace tactus {
namespace {

using allowance::kMiB;

// What a call of the procedure "take" does. The call's one argument is the address of this.
struct Task {
  Scheduler* scheduler = nullptr;
  size_t mebibytes = 0;
  bool holds = false;  // It keeps its memory until the test clears this.
  unsigned runs = 0;
  bool has_memory = false;
  bool answered = false;
  Task* address = this;
  std::string_view argument{reinterpret_cast<const char*>(&address), sizeof(void*)};
  Call call{};
};

Outcome take(Context& txn, Args args) {
  Task& task = *std::bit_cast<Task*>(Reader(args[0]).fixed<uintptr_t>());
  ++task.runs;
  for (size_t taken = 0; taken < task.mebibytes; ++taken) {
    txn.allocate(kMiB).back() = 1;
    task.scheduler->yield();
  }
  task.has_memory = true;
  while (task.holds) task.scheduler->yield();
  return txn.commit();
}

// The node has a limit of 8 MiB, which leaves about 28 MiB for transactions.
class WorkingMemory : public testing::Test, private CallOwner {
 protected:
  WorkingMemory() { procedures.add_procedure("take", take); }
  ~WorkingMemory() override { node.scheduler.cancel(); }

  Task& add(size_t mebibytes, bool holds = false) {
    Task& task = tasks.emplace_back();
    task.scheduler = &node.scheduler;
    task.mebibytes = mebibytes;
    task.holds = holds;
    task.call = {.owner = this, .procedure = "take", .args = {&task.argument, 1}};
    Executor& executor = executors.emplace_back(node.worker, node.protocol(ProtocolKind::kPtOcc),
                                                catalogue, procedures, dispatcher, counts);
    node.scheduler.spawn([&] {
      executor.execute(task.call);
      task.answered = true;
    });
    return task;
  }

  void run_for_a_while() {
    for (int turn = 0; turn < 1000; ++turn) {
      clock.time += std::chrono::milliseconds(1);
      node.run_fibers();
      most_reserved = std::max(most_reserved, reserved());
    }
  }

  uint64_t reserved() const { return node.memory.reported(MemoryUse::kWorking); }
  static bool succeeded(const Task& task) { return task.answered && !task.call.error; }

  ClusterSettings settings;
  ManualClock clock;
  Host host{settings, Member::kOwner};
  Member node{settings, host, clock};
  CatalogueCache catalogue;
  ProcedureRegistry procedures;
  std::deque<Task> tasks;
  Dispatcher dispatcher{clock, 0};
  CallCounts counts;
  std::deque<Executor> executors;
  uint64_t most_reserved = 0;

 private:
  void on_replies(std::span<Call* const> /*calls*/) override {}
};

TEST_F(WorkingMemory, CallsThatFitOnlyOneAtATimeAllSucceedAndKeepNothing) {
  for (int count = 0; count < 8; ++count) add(20);
  run_for_a_while();
  for (const Task& task : tasks) {
    EXPECT_TRUE(succeeded(task));
    EXPECT_LE(task.runs, 3);
  }
  EXPECT_GE(most_reserved, 19 * kMiB);
  EXPECT_LE(most_reserved, node.memory.most_working());
  EXPECT_EQ(counts.conflicts, 0);
  EXPECT_EQ(reserved(), 0);
  EXPECT_LE(node.worker.blocks.spare_bytes(), BlockPool::kMostSpareBytes);
}

TEST_F(WorkingMemory, ACallThatCannotFitAloneIsTooLarge) {
  const Task& huge = add(40);
  const Task& other = add(20);
  run_for_a_while();
  ASSERT_TRUE(huge.answered && huge.call.error);
  EXPECT_EQ(huge.call.error->code, ErrorCode::kTooLarge);
  EXPECT_NE(huge.call.error->message.find(std::to_string(node.memory.most_working())),
            std::string::npos);
  EXPECT_TRUE(succeeded(other));
  EXPECT_EQ(reserved(), 0);
}

TEST_F(WorkingMemory, AWaiterIsNotOvertakenExceptBySmallCalls) {
  Task& holder = add(15, /*holds=*/true);
  run_for_a_while();
  const Task& waiter = add(20);
  run_for_a_while();
  const Task& newcomer = add(1);
  const Task& small = add(0);
  run_for_a_while();
  EXPECT_FALSE(waiter.has_memory);
  EXPECT_FALSE(newcomer.has_memory);
  EXPECT_TRUE(succeeded(small));
  EXPECT_LT(reserved(), 16 * kMiB);

  holder.holds = false;
  run_for_a_while();
  EXPECT_TRUE(succeeded(holder) && succeeded(waiter) && succeeded(newcomer));
}

TEST_F(WorkingMemory, AWaiterLeavesTheQueueAtItsDeadline) {
  add(15, /*holds=*/true);
  run_for_a_while();
  Task& waiter = add(20);
  waiter.call.deadline = clock.time + std::chrono::milliseconds(500);
  run_for_a_while();
  ASSERT_TRUE(waiter.answered && waiter.call.error);
  EXPECT_EQ(waiter.call.error->code, ErrorCode::kUnavailable);

  const Task& newcomer = add(1);
  run_for_a_while();
  EXPECT_TRUE(succeeded(newcomer));
}

TEST_F(WorkingMemory, TheEndOfAViewFreesTheMemoryAndTheQueue) {
  add(15, /*holds=*/true);
  add(20, /*holds=*/true);
  run_for_a_while();
  ASSERT_TRUE(node.memory.turns().holds_back_newcomers());
  node.scheduler.cancel();
  executors.clear();
  EXPECT_FALSE(node.memory.turns().holds_back_newcomers());
  EXPECT_EQ(reserved(), 0);
}

TEST_F(WorkingMemory, ALongScanTakesLittleMoreThanItsRows) {
  constexpr size_t kRows = 50'000;
  constexpr TableId kTree = make_table_id(3, IndexKind::kBtree);
  const auto key_of = [](size_t row) { return fmt::format("{:08}", row); };
  ASSERT_TRUE(node.commit(ProtocolKind::kPtOcc, nullptr,
                          [&] {
                            for (size_t row = 0; row < kRows; ++row)
                              node.txn.change(node.row(kTree, key_of(row)),
                                              {Change::Kind::kPut, "v"});
                          })
                  .ok());
  node.txn.release_memory();

  std::span<const Entry> rows;
  node.run(nullptr, [&] {
    node.txn.begin({.budgeted = true});
    rows = scan(node.txn, {kTree, {}}, {});
  });
  ASSERT_EQ(rows.size(), kRows);
  for (size_t row = 0; row < kRows; ++row) ASSERT_EQ(rows[row].key, key_of(row));
  EXPECT_LT(reserved(), kRows * (sizeof(Entry) + 11) * 5 / 4);

  // There is no room to lock these rows in a retry, so the footprint leaves them out.
  ASSERT_TRUE(node.memory.reserve_working(node.memory.most_working() - reserved() - kMiB));
  EXPECT_TRUE(footprint_of(node.txn).empty());
}

TEST(BlockPool, ReusesWhatWasFreedLastAndKeepsNothingHuge) {
  BlockPool pool;
  MappedBlock block = pool.take(kMiB);
  block.data()[0] = 'x';
  pool.give_back(std::move(block));
  pool.give_back(pool.take(2 * BlockPool::kMostSpareBytes));
  EXPECT_EQ(pool.spare_bytes(), kMiB);
  EXPECT_LT(pool.take(kMiB / 4).size(), kMiB);
  EXPECT_EQ(pool.take(kMiB).data()[0], 'x');
}

}  // namespace
}  // namespace tactus
