// What each level prevents and allows, under each protocol, on a real cluster. The anomalies are
// Adya's, with OTV and PMP from Bailis et al.; docs/guarantees.md has the same table.
#include <atomic>
#include <future>
#include <map>
#include <set>

#include "client/examples/bank/bank.h"
#include "common/random.h"
#include "tests/client/live_cluster.h"

namespace tactus {
namespace {

using enum Isolation;

// A table that starts as x = 10, y = 20, and transactions on it at one level.
struct Stage {
  Stage(LiveCluster& cluster, Isolation level)
      : db(cluster.db), table(cluster.new_table()), level(level) {
    must(db.put(table, "x", "10"));
    must(db.put(table, "y", "20"));
  }

  Transaction begin() const { return must(db.begin({level})); }
  std::string stored(std::string_view key) const { return must(db.get(table, key)).value_or(""); }

  void commit_both(std::string_view x, std::string_view y) const {
    Transaction txn = begin();
    txn.put(table, "x", x);
    txn.put(table, "y", y);
    must(txn.commit());
  }

  Client& db;
  std::string table;
  Isolation level;
};

// Only a conflict may stop a commit.
bool commits(Transaction& txn) {
  const Result<void> result = txn.commit();
  EXPECT_TRUE(result.ok() || fails(result, ErrorCode::kConflict)) << describe(result.error());
  return result.ok();
}

// Each of these returns whether its anomaly happened.

bool dirty_write(const Stage& s) {
  Transaction first = s.begin();
  Transaction second = s.begin();
  first.put(s.table, "x", "11");
  second.put(s.table, "x", "12");
  second.put(s.table, "y", "22");
  first.put(s.table, "y", "21");
  must(first.commit());
  return s.stored("x") + s.stored("y") != "1121" ||
         (commits(second) ? "1222" : "1121") != s.stored("x") + s.stored("y");
}

bool aborted_read(const Stage& s) {
  Transaction writer = s.begin();
  Transaction reader = s.begin();
  writer.put(s.table, "x", "101");
  const bool saw_it = reader.get(s.table, "x") != "10";
  writer.rollback();
  return saw_it || reader.get(s.table, "x") != "10" || s.stored("x") != "10";
}

bool intermediate_read(const Stage& s) {
  Transaction writer = s.begin();
  Transaction reader = s.begin();
  writer.put(s.table, "x", "101");
  const bool saw_it = reader.get(s.table, "x") != "10";
  writer.put(s.table, "x", "11");
  must(writer.commit());
  return saw_it || reader.scan(s.table, {}).at(0).value == "101";
}

bool circular_flow(const Stage& s) {
  Transaction first = s.begin();
  Transaction second = s.begin();
  first.put(s.table, "x", "11");
  second.put(s.table, "y", "22");
  const bool saw_other = first.get(s.table, "y") != "20" || second.get(s.table, "x") != "10";
  must(first.commit());
  commits(second);
  return saw_other;
}

bool observed_transaction_vanishes(const Stage& s) {
  s.commit_both("11", "19");
  Transaction overwriter = s.begin();
  Transaction reader = s.begin();
  overwriter.put(s.table, "x", "12");
  bool vanished = reader.get(s.table, "x") != "11";
  overwriter.put(s.table, "y", "18");
  vanished = vanished || reader.get(s.table, "y") != "19";
  must(overwriter.commit());
  const bool saw_overwriter = reader.get(s.table, "y") == "18";
  return vanished || reader.get(s.table, "x") != (saw_overwriter ? "12" : "11");
}

bool predicate_many_preceders(const Stage& s) {
  Transaction reader = s.begin();
  const size_t before = reader.scan(s.table, {}).size();
  must(s.db.put(s.table, "z", "30"));
  return reader.scan(s.table, {}).size() != before;
}

bool lost_update(const Stage& s) {
  Transaction first = s.begin();
  Transaction second = s.begin();
  for (Transaction* const txn : {&first, &second}) {
    txn->put(s.table, "x", std::to_string(std::stoi(*txn->get(s.table, "x")) + 1));
  }
  must(first.commit());
  return commits(second) && s.stored("x") == "11";
}

bool read_skew(const Stage& s) {
  Transaction reader = s.begin();
  const int x = std::stoi(*reader.get(s.table, "x"));
  s.commit_both("12", "18");
  const int y = std::stoi(*reader.get(s.table, "y"));
  must(reader.commit());
  return x + y != 30;
}

// Both transactions read, and each then writes what the other read.
bool both_commit(const Stage& s, auto read, std::string_view one, std::string_view other) {
  Transaction first = s.begin();
  Transaction second = s.begin();
  read(first);
  read(second);
  first.put(s.table, one, "0");
  second.put(s.table, other, "0");
  must(first.commit());
  const bool both = commits(second);
  EXPECT_EQ(s.stored(other) == "0", both);
  return both;
}

bool write_skew(const Stage& s) {
  const auto read_both = [&](Transaction& txn) {
    txn.get(s.table, "x");
    txn.get(s.table, "y");
  };
  return both_commit(s, read_both, "x", "y");
}

bool write_skew_on_absent_keys(const Stage& s) {
  const auto read_both = [&](Transaction& txn) {
    txn.get(s.table, "a");
    txn.get(s.table, "b");
  };
  return both_commit(s, read_both, "a", "b");
}

bool phantom_write_skew(const Stage& s) {
  return both_commit(s, [&](Transaction& txn) { txn.scan(s.table, {}); }, "a", "b");
}

// A cycle with one anti-dependency, which is on a range.
bool phantom_then_overwrite(const Stage& s) {
  Transaction late = s.begin();
  late.scan(s.table, {"a", "c"});
  Transaction early = s.begin();
  early.put(s.table, "b", "1");
  early.put(s.table, "x", "11");
  must(early.commit());
  late.put(s.table, "x", "the range is empty");
  return commits(late);
}

struct Anomaly {
  const char* name;
  bool (*happens)(const Stage&);
  std::set<Isolation> allowed_at;
};

class Guarantees : public testing::TestWithParam<const char*> {
 protected:
  static void TearDownTestSuite() { clusters().clear(); }
  static std::map<std::string, LiveCluster>& clusters() {
    static std::map<std::string, LiveCluster> by_name;
    return by_name;
  }
  // The name is a protocol's, and perhaps after a plus a cache's.
  static LiveCluster& cluster_for(const std::string& name) {
    const size_t plus = name.find('+');
    std::vector<std::string> flags = {"--protocol", name.substr(0, plus)};
    if (plus != std::string::npos) {
      flags.insert(flags.end(),
                   {"--set", "cache=" + name.substr(plus + 1), "--set", "backup_reads=false"});
    }
    return clusters().try_emplace(name, flags).first->second;
  }

  LiveCluster& cluster_ = cluster_for(GetParam());
  Client& db_ = cluster_.db;
};

TEST_P(Guarantees, EachLevelPreventsAndAllowsWhatItSays) {
  const Anomaly anomalies[] = {
      {"G0", dirty_write, {}},
      {"G1a", aborted_read, {}},
      {"G1b", intermediate_read, {}},
      {"G1c", circular_flow, {}},
      {"OTV", observed_transaction_vanishes, {}},
      {"PMP", predicate_many_preceders, {kReadCommitted}},
      {"P4", lost_update, {kReadCommitted}},
      {"G-single", read_skew, {kReadCommitted}},
      {"G-single on a range", phantom_then_overwrite, {kReadCommitted, kRepeatableRead}},
      {"G2-item", write_skew, {kReadCommitted, kSnapshot}},
      {"G2-item on absent keys", write_skew_on_absent_keys, {kReadCommitted, kSnapshot}},
      {"G2", phantom_write_skew, {kReadCommitted, kSnapshot, kRepeatableRead}}};
  for (const Anomaly& anomaly : anomalies) {
    for (const Isolation level :
         {kSerializable, kSnapshot, kRepeatableRead, kReadCommitted, kReadUncommitted}) {
      SCOPED_TRACE(std::string(anomaly.name) + " at " + std::string(name_of(level)));
      EXPECT_EQ(anomaly.happens(Stage(cluster_, level)),
                anomaly.allowed_at.contains(level == kReadUncommitted ? kReadCommitted : level));
    }
  }
}

TEST_P(Guarantees, AScanDependsOnExactlyTheKeysThatItPassed) {
  const auto survives = [&](const Range& range, std::string_view changed, bool erased = false) {
    const Stage s(cluster_, kSerializable);
    Transaction txn = s.begin();
    txn.scan(s.table, range);
    must(erased ? db_.erase(s.table, changed) : db_.put(s.table, changed, "0"));
    txn.put(s.table, "~", "");
    return commits(txn);
  };
  EXPECT_FALSE(survives({.limit = 1}, "a"));
  EXPECT_FALSE(survives({.limit = 1}, "x"));
  EXPECT_FALSE(survives({.limit = 1}, "x", true));
  EXPECT_TRUE(survives({.limit = 1}, "xx"));
  EXPECT_FALSE(survives({.limit = 1, .reverse = true}, "z"));
  EXPECT_FALSE(survives({.limit = 1, .reverse = true}, "y"));
  EXPECT_TRUE(survives({.limit = 1, .reverse = true}, "xx"));
  EXPECT_FALSE(survives({.limit = 3}, "z"));
  EXPECT_TRUE(survives({"a", "y"}, "y"));
}

TEST_P(Guarantees, AdditionsConflictOnlyIfTheRowIsRead) {
  for (const Isolation level : {kSerializable, kSnapshot, kRepeatableRead}) {
    for (const bool reads : {false, true}) {
      const Stage s(cluster_, level);
      Transaction txn = s.begin();
      txn.get(s.table, reads ? "x" : "y");
      txn.add(s.table, "x", 1);
      must(db_.add(s.table, "x", 5));
      EXPECT_EQ(commits(txn), !reads) << name_of(level);
      EXPECT_EQ(s.stored("x"), reads ? "15" : "16");
    }
  }
}

TEST_P(Guarantees, OnlyOneInsertOfAKeyWins) {
  for (const Isolation level : {kSerializable, kSnapshot, kRepeatableRead, kReadCommitted}) {
    const Stage s(cluster_, level);
    Transaction txn = s.begin();
    EXPECT_TRUE(txn.insert(s.table, "k", "second"));
    must(db_.put(s.table, "k", "first"));
    EXPECT_FALSE(commits(txn)) << name_of(level);
  }
}

TEST_P(Guarantees, TheReadsOfAnAbortedChildAreValidated) {
  const Stage s(cluster_, kSerializable);
  Transaction txn = s.begin();
  must(txn.begin_nested());
  const std::string x = *txn.get(s.table, "x");
  txn.rollback();
  txn.put(s.table, "y", x);
  must(db_.put(s.table, "x", "11"));
  EXPECT_FALSE(commits(txn));
}

TEST_P(Guarantees, AnotherClientSeesWhatWasAcknowledged) {
  const std::string table = cluster_.new_table();
  Client other = cluster_.connect();
  for (int i = 0; i < 60; ++i) {
    const std::string text = std::to_string(i);
    must(db_.put(table, std::to_string(i % 7), text));
    EXPECT_EQ(must(other.begin({static_cast<Isolation>(i % 5)})).get(table, std::to_string(i % 7)),
              text);
  }
}

// Calls `step(random)` over and over on a few threads, until it is destroyed.
class Background {
 public:
  explicit Background(const std::function<void(Random&)>& step) {
    for (uint64_t seed = 0; seed < 4; ++seed) {
      threads_.push_back(std::async(std::launch::async, [this, step, seed] {
        for (Random random(seed); !stopping_; ++steps_) step(random);
      }));
    }
    while (steps_ < 8 &&
           threads_[0].wait_for(std::chrono::milliseconds(1)) != std::future_status::ready) {
    }
  }
  ~Background() {
    stopping_ = true;
    for (std::future<void>& thread : threads_) EXPECT_NO_THROW(thread.get());
  }

 private:
  std::atomic<bool> stopping_ = false;
  std::atomic<int> steps_ = 0;
  std::vector<std::future<void>> threads_;
};

TEST_P(Guarantees, EverybodyFinishesBesideAHotKeyAndALongReader) {
  constexpr int kClients = 64;
  constexpr int kRounds = 4;
  constexpr int kRows = 10'000;
  const std::string hot = cluster_.new_table();
  const std::string rows = cluster_.new_table();
  must(db_.transact([&](Transaction& txn) {
    for (int i = 0; i < kRows; ++i) txn.put(rows, std::to_string(i), "1");
    return txn.commit();
  }));
  const auto increment = [&](Transaction& txn) {
    txn.put(hot, "n", std::to_string(std::stoi(txn.get(hot, "n").value_or("0")) + 1));
    return txn.commit();
  };

  const Background movers([&](Random& random) {
    must(db_.call("test.move_one", TypedArgs(rows, random.below(kRows), random.below(kRows))));
  });
  std::vector<std::future<void>> clients;
  clients.reserve(kClients);
  for (int i = 0; i < kClients; ++i) {
    clients.push_back(std::async(std::launch::async, [&] {
      Client own = cluster_.connect();
      for (int round = 0; round < kRounds; ++round) must(own.call("test.increment", {hot, "n"}));
      must(own.transact(increment));
    }));
  }
  must(db_.call("test.record_total", {rows, hot}));
  int64_t total = 0;
  for (const KeyValue& row : must(db_.begin()).scan(rows, {})) total += std::stoll(row.value);
  for (std::future<void>& client : clients) client.get();

  EXPECT_EQ(total, kRows);
  EXPECT_EQ(must(db_.get(hot, "total")), std::to_string(kRows));
  EXPECT_EQ(must(db_.get(hot, "n")), std::to_string(kClients * (kRounds + 1)));
}

TEST_P(Guarantees, ALongProcedureFinishesWhileOtherTablesComeAndGo) {
  const std::string table = cluster_.new_table();
  std::atomic<int> serial = 0;
  const Background changes([&](Random&) {
    const std::string name = table + "_" + std::to_string(++serial);
    must(db_.create_table(name));
    must(db_.drop_table(name));
  });
  must(db_.call("test.linger", {table, "n", "100"}));
  EXPECT_EQ(must(db_.get(table, "n")), "1");
}

TEST_P(Guarantees, MonthEndInterestIsAtomicBesideTransfers) {
  using bank::kAccounts;
  constexpr uint32_t kCustomers = 40;
  constexpr int64_t kCents = 1'000'000;
  // Transfers move multiples of 10,000 cents, so in any one state the first month's interest of 1%
  // is exactly that of the opening balances; counting a transfer twice, or not at all, changes it.
  constexpr int64_t kFirstInterest = (kCustomers - 1) * kCents / 100;
  must(db_.create_table(kAccounts.table().name()));
  must(db_.transact([&](Transaction& txn) {
    for (uint32_t id = 0; id <= kCustomers; ++id)
      kAccounts.put(txn, id, {.cents = kCents, .frozen = id == 7});
    return txn.commit();
  }));
  const auto audit = [&] {
    const bank::Audit books = decode_value<bank::Audit>(must(db_.call("bank.audit"))).value();
    EXPECT_EQ(books.total_cents, (kCustomers + 1) * kCents);
    EXPECT_EQ(books.accounts_out_of_step, 0U);
    return books.months_closed;
  };
  const auto reserve = [&] {
    Transaction txn = must(db_.begin());
    return kAccounts.get(txn, bank::kReserve)->cents;
  };

  const Background tellers([&](Random& random) {
    const Reply reply = db_.call("bank.transfer", TypedArgs(random.between(1, kCustomers),
                                                            random.between(1, kCustomers), 10'000));
    EXPECT_TRUE(reply.ok() || fails(reply, ErrorCode::kAborted)) << describe(reply.error());
    if (random.chance(0.3)) audit();
  });
  EXPECT_EQ(must(db_.call("bank.month_end", {"100"})), std::to_string(kCustomers - 1));
  EXPECT_EQ(reserve(), kCents - kFirstInterest);
  for (int month = 0; month < 9; ++month) must(db_.call("bank.month_end", {"5"}));

  // The reserve runs out part of the way through, so nobody is paid.
  const int64_t before = reserve();
  EXPECT_TRUE(fails(db_.call("bank.month_end", {"300"}), ErrorCode::kAborted, "insufficient"));
  EXPECT_EQ(reserve(), before);
  EXPECT_EQ(audit(), 10U);
}

INSTANTIATE_TEST_SUITE_P(Protocols, Guarantees,
                         testing::Values("pt-occ", "lt-occ", "drtm", "2pl", "to"));
INSTANTIATE_TEST_SUITE_P(Caches, Guarantees,
                         testing::Values("pt-occ+page", "pt-occ+record", "pt-occ+retained",
                                         "2pl+page", "2pl+record", "2pl+retained"));

}  // namespace
}  // namespace tactus
