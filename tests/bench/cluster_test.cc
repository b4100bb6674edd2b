// tactus-bench as a user runs it, against real daemons.

#include <gtest/gtest.h>

#include <csignal>
#include <fstream>
#include <future>
#include <set>
#include <sstream>

#include "bench/smallbank/smallbank.h"
#include "bench/tpcc/random.h"
#include "bench/tpcc/transactions.h"
#include "bench/transfer/transfer.h"
#include "common/config/text_file.h"
#include "tactus/client.h"
#include "tests/cluster/test_cluster.h"

namespace tactus::bench {
namespace {

using namespace std::chrono_literals;

std::vector<std::string> words_of(const std::string& line) {
  std::istringstream in(line);
  return {std::istream_iterator<std::string>(in), {}};
}

// The first number of that name in the JSON.
double number(const ProgramRun& run, const std::string& name) {
  const size_t at = run.out.find('"' + name + "\":");
  return at == std::string::npos ? -1 : std::stod(run.out.substr(at + name.size() + 3));
}

testing::AssertionResult has(const std::string& text, const std::string& part) {
  if (text.find(part) != std::string::npos) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "no \"" << part << "\" in: " << text;
}

class Bench : public testing::Test {
 protected:
  // A cluster that does not start ends the test, by the exception.
  void start(const std::string& flags) {
    auto started = TestCluster::start(words_of(flags));
    if (!started.ok()) throw std::runtime_error(started.error().message);
    cluster_ = std::move(started).value();
    db_.emplace(Client::connect({cluster_->address(), 60s}).value());
  }

  void TearDown() override {
    if (HasFailure() && cluster_) std::cerr << cluster_->logs();
  }

  ProgramRun bench(const std::string& line) const {
    return run_program(
        words_of("tactus-bench " + line + " --json --timeout 60 --cluster " + cluster_->address()));
  }

  ProgramRun passes(const std::string& line) const {
    ProgramRun run = bench(line);
    EXPECT_EQ(run.status, 0) << line << "\n" << run.err << run.out;
    EXPECT_TRUE(has(run.out, R"("check":"ok")")) << line;
    return run;
  }

  // With the row replaced, or absent, the check fails with each of these. Then the row is put back.
  void catches(const std::string& workload, const Table& table, std::string_view key,
               std::optional<std::string_view> damaged, const std::vector<std::string>& problems) {
    const std::optional<std::string> original = db_->get(table, key).value();
    ASSERT_TRUE((damaged ? db_->put(table, key, *damaged) : db_->erase(table, key)).ok());
    const ProgramRun run = bench(workload + " --seconds 0");
    EXPECT_EQ(run.status, 1) << run.err;
    EXPECT_TRUE(has(run.out, R"("check":"failed")"));
    for (const std::string& problem : problems) EXPECT_TRUE(has(run.out, problem));
    ASSERT_TRUE((original ? db_->put(table, key, *original) : db_->erase(table, key)).ok());
  }

  template <typename Row>
  Row stored(std::string_view key) {
    return row_of<Row>(db_->get(Row::kTable, key).value());
  }

  template <typename Row>
  void catches(const std::string& workload, std::string_view key, void (*damage)(Row&),
               const std::vector<std::string>& problems) {
    auto row = stored<Row>(key);
    damage(row);
    catches(workload, Row::kTable, key, bytes_of(row), problems);
  }

  // Outputs may be cut short; the rest is zero.
  template <typename Output>
  Output call(std::string_view procedure, const auto& input) {
    const Reply reply = db_->call(procedure, {bytes_of(input)});
    if (!reply.ok()) throw std::runtime_error(reply.error().message);
    std::string bytes = *reply;
    bytes.resize(sizeof(Output));
    return *unpack<Output>(bytes);
  }

  std::unique_ptr<TestCluster> cluster_;
  std::optional<Client> db_;
};

class EveryWorkload : public Bench, public testing::WithParamInterface<const char*> {};

TEST_P(EveryWorkload, PassesItsCheckOnThreeNodes) {
  start(GetParam());
  for (const std::string workload :
       {"tpcc --warehouses 2", "transfer --accounts 1000", "smallbank --accounts 1000 --skew 0.8",
        "ycsb --preset coco -p recordcount=5000 --cross-partition 20"}) {
    for (const char* mode : {"", " --in-node"}) {
      const ProgramRun run = passes(workload + " --seconds 0.3 --in-flight 64" + mode);
      EXPECT_GT(number(run, "committed"), 0) << workload << mode;
      EXPECT_GT(number(run, "copies_compared"), 0);
    }
  }
  for (const std::string preset : {"a", "b", "c", "d", "e", "f"}) {
    for (const char* mode : {"", " --in-node"}) {
      const ProgramRun run =
          passes("ycsb -p dataintegrity=true --in-flight 64 --preset " + preset + mode);
      EXPECT_EQ(number(run, "committed"), 1000) << preset << mode;
    }
  }
}

INSTANTIATE_TEST_SUITE_P(
    Clusters, EveryWorkload,
    testing::Values("--fabric shm --protocol pt-occ", "--fabric tcp --protocol lt-occ",
                    "--fabric shm --protocol drtm", "--fabric tcp --protocol to",
                    "--fabric tcp --protocol pt-occ --set cache=retained --workers 2",
                    "--fabric shm --protocol 2pl --set cache=page"));

// ctest leaves these out, to save time. Run the program itself for them.
INSTANTIATE_TEST_SUITE_P(
    MoreClusters, EveryWorkload,
    testing::Values("--fabric tcp --protocol pt-occ --workers 2", "--fabric shm --protocol lt-occ",
                    "--fabric tcp --protocol drtm", "--fabric shm --protocol 2pl --workers 2",
                    "--fabric tcp --protocol pt-occ --set cache=page",
                    "--fabric shm --protocol pt-occ --set cache=record --set cache_size=64KiB",
                    "--fabric tcp --protocol 2pl --set cache=record",
                    "--fabric tcp --protocol 2pl --set cache=retained --set cache_size=64KiB"));

TEST_F(Bench, UnderTwoPhaseLockingDeclaredTransfersNeverRunTwice) {
  start("--protocol 2pl --workers 2");
  const ProgramRun run = passes("transfer --accounts 4 --seconds 1 --in-flight 64");
  EXPECT_GT(number(run, "committed"), 64);
  EXPECT_EQ(number(run, "conflicts"), 0);
}

TEST_F(Bench, TpccTransactionsDoWhatTheSpecificationSays) {
  using namespace tpcc;
  start("--nodes 1");
  passes("tpcc --seconds 0");
  constexpr WarehouseId kW = 1;
  constexpr DistrictId kD = 3;
  constexpr CustomerId kC = 17;

  // Item 5 comes twice.
  NewOrderInput order{9,  kW, kC,
                      kD, 5,  {{{5, kW, 10}, {6, kW, 1}, {5, kW, 7}, {7, kW, 1}, {8, kW, 1}}}};
  const auto stock = stored<Stock>(pack_key(kW, ItemId{5}));
  const auto placed = call<NewOrderOutput>("tpcc.new_order", order);
  EXPECT_EQ(placed.order, 3001U);
  EXPECT_EQ(placed.lines[2].amount, 7 * stored<Item>(pack_key(ItemId{5})).price);
  EXPECT_EQ(placed.lines[2].stock_quantity, (stock.quantity - 10 - 17 + 91) % 91 + 10);
  EXPECT_EQ(stored<Stock>(pack_key(kW, ItemId{5})).ytd, 17U);
  EXPECT_EQ(stored<OrderLine>(pack_key(kW, kD, placed.order, uint8_t{3})).district_info,
            stored<StockInfo>(pack_key(kW, ItemId{5})).district_info[kD - 1]);
  double sum = 0;
  for (const auto& line : placed.lines) sum += line.amount;
  EXPECT_NEAR(
      static_cast<double>(placed.total),
      sum * (1 - placed.discount / 1e4) * (1 + (placed.warehouse_tax + placed.district_tax) / 1e4),
      1);

  order.lines[4].item = kItems + 1;
  EXPECT_EQ(db_->call("tpcc.new_order", {bytes_of(order)}).error().message, kInvalidItem);
  const auto status = call<OrderStatusOutput>("tpcc.order_status", CustomerChoice{kW, kC, kD});
  EXPECT_EQ(status.order, 3001U);
  EXPECT_EQ(status.lines[4].item, 8U);

  std::map<Text<16>, std::map<Text<16>, CustomerId>> by_name;
  CustomerId bad_credit = 0;
  for (CustomerId id = 1; id <= kCustomers; ++id) {
    const CustomerProfile profile = stored<Customer>(pack_key(kW, kD, id)).profile;
    by_name[profile.last][profile.first] = id;
    if (profile.credit[0] == 'B') bad_credit = id;
  }
  for (const auto& [last, namesakes] : by_name) {
    if (namesakes.size() < 3) continue;
    const auto paid =
        call<PaymentOutput>("tpcc.payment", PaymentInput{9, 100, kW, 1, {kW, 0, kD, last}});
    ASSERT_EQ(paid.customer,
              std::next(namesakes.begin(), static_cast<int>(namesakes.size() + 1) / 2 - 1)->second);
  }
  const auto paid =
      call<PaymentOutput>("tpcc.payment", PaymentInput{9, 250, kW, 1, {kW, bad_credit, kD}});
  EXPECT_TRUE(view_of(paid.data).starts_with(std::to_string(bad_credit) + " 3 1 1 1 250 "));

  std::set<ItemId> low;
  const auto from = pack_key(kW, kD, OrderId{2982});
  const auto recent =
      db_->scan(OrderLine::kTable, {from, pack_key(kW, DistrictId{kD + 1})}).value();
  for (const KeyValue& line : recent) {
    const ItemId item = row_of<OrderLine>(line.value).item;
    if (stored<Stock>(pack_key(kW, item)).quantity < 20) low.insert(item);
  }
  EXPECT_EQ(call<uint32_t>("tpcc.stock_level", StockLevelInput{kW, kD, 20}), low.size());

  // Only this district has an order left after the 900 that were loaded.
  for (OrderId id = kFirstUndelivered; id <= kLoadedOrders; ++id) {
    ASSERT_EQ(call<DeliveryOutput>("tpcc.delivery", DeliveryInput{9, kW, 4})[9], id);
  }
  EXPECT_EQ(call<DeliveryOutput>("tpcc.delivery", DeliveryInput{9, kW, 4}),
            (DeliveryOutput{0, 0, 3001}));
  passes("tpcc --seconds 0");
}

TEST_F(Bench, TpccCheckCatchesEachBrokenCondition) {
  using namespace tpcc;
  start("--nodes 1");
  passes("tpcc --seconds 0");
  constexpr WarehouseId kW = 1;
  constexpr DistrictId kD = 10;
  const auto order = pack_key(kW, kD, OrderId{2500});
  const auto line = pack_key(kW, kD, OrderId{2500}, uint8_t{2});
  catches<WarehouseYtd>("tpcc", pack_key(kW), [](auto& row) { ++row.ytd; },
                        {"condition 1:", "condition 8:"});
  catches<DistrictNextOrder>("tpcc", pack_key(kW, kD), [](auto& row) { ++row.order; },
                             {"condition 2:"});
  catches("tpcc", kNewOrders, order, std::nullopt,
          {"condition 3:", "condition 5:", "condition 11:"});
  catches("tpcc", OrderLine::kTable, line, std::nullopt, {"condition 4:", "condition 6:"});
  catches<OrderLine>("tpcc", line, [](auto& row) { row.delivery_date = 1; },
                     {"condition 7:", "condition 10:", "condition 12:"});
  catches<History>("tpcc", pack_key(kW, kD, uint64_t{8}), [](auto& row) { ++row.amount; },
                   {"condition 8:", "condition 9:", "condition 10:"});
  catches<Stock>("tpcc", pack_key(kW, kItems), [](auto& row) { ++row.ytd; }, {"STOCK counts"});
  catches("tpcc", kCustomersByName, NameKey(kW, kD, last_name(5)), "", {"index by name"});
  passes("tpcc --seconds 0");
}

TEST_F(Bench, OtherChecksCatchDamage) {
  start("--nodes 1");
  const auto account = pack_key(uint32_t{99});
  const std::string transfers = "transfer --accounts 100";
  passes(transfers + " --seconds 0.1");
  catches<transfer::Account>(transfers, account, [](auto& row) { ++row.balance; },
                             {"hold 100001 in all, not 100000"});
  catches(transfers, transfer::Account::kTable, "stray", "", {"has 101 rows, not 100"});

  const std::string bank = "smallbank --accounts 100";
  passes(bank + " --seconds 0.1");
  catches<smallbank::Checking>(bank, account, [](auto& row) { --row.balance; },
                               {"paid in and out"});
  catches(bank, smallbank::Customer::kTable, account, std::nullopt, {"is missing"});

  const std::string records = "ycsb --preset f -p insertorder=ordered";
  passes(records);
  catches(records, "usertable", "user7", db_->get("usertable", "user8").value(),
          {"user7 is damaged"});
  catches(records, "usertable", "user7", std::nullopt, {"user7 is missing"});

  ASSERT_TRUE(db_->erase(transfer::Account::kTable, account).ok());
  const ProgramRun stopped = bench(transfers + " --seconds 600");
  EXPECT_EQ(stopped.status, 1);
  EXPECT_TRUE(has(stopped.err, "--reload"));
  passes(transfers + " --seconds 0.1 --reload");
}

TEST_F(Bench, LoadsOnlyWhatIsMissingAndSparesOtherTables) {
  start("--nodes 1");
  const std::string transfers = "transfer --seconds 0 --accounts ";
  EXPECT_TRUE(has(passes(transfers + "100").err, "loading transfer"));
  EXPECT_TRUE(has(passes(transfers + "100").err, "loaded already"));
  EXPECT_TRUE(has(passes(transfers + "50").err, "replacing"));
  ASSERT_TRUE(db_->put("bench_datasets", "transfer", "loading").ok());
  EXPECT_TRUE(has(passes(transfers + "50").err, "did not finish"));
  ASSERT_TRUE(db_->drop_table("transfer_accounts").ok());
  EXPECT_TRUE(has(passes(transfers + "50").err, "loading transfer"));

  ASSERT_TRUE(db_->create_table("usertable").ok());
  ASSERT_TRUE(db_->put("usertable", "mine", "kept").ok());
  const ProgramRun refused = bench("ycsb --reload");
  EXPECT_EQ(refused.status, 1);
  EXPECT_TRUE(has(refused.err, "did not create it"));
  EXPECT_EQ(db_->get("usertable", "mine").value(), "kept");
}

TEST_F(Bench, YcsbTakesFilesAndEveryKindOfField) {
  start("--nodes 1");
  const std::string file = cluster_->dir() + "/workload";
  const std::string histogram = cluster_->dir() + "/histogram";
  std::ofstream(histogram) << "BlockSize\t16\n0\t5\n1\t0\n2\t1\n";
  std::ofstream(file) << "\xef\xbb\xbfrecordcount=300\r\noperationcount=5\r\ndataintegrity=true\r\n"
                         "readproportion=1\r\nupdateproportion=1\r\ninsertproportion=1\r\n"
                         "scanproportion=1\r\nreadmodifywriteproportion=1\r\nmaxscanlength=5\r\n"
                         "fieldlengthhistogram=" +
                             histogram;
  for (const char* lengths : {"constant -p fieldlength=1", "uniform", "zipfian", "histogram"}) {
    for (const char* fields : {"readallfields=false", "writeallfields=true --keys-per-txn 3"}) {
      const ProgramRun run = passes("ycsb -P " + file + " -p operationcount=700 -p " + fields +
                                    " -p fieldlengthdistribution=" + lengths);
      EXPECT_EQ(number(run, "committed"), 700);
    }
  }
}

TEST_F(Bench, KeepsAFixedRateAndWritesAReport) {
  start("--nodes 1");
  const std::string page = cluster_->dir() + "/report.html";
  const ProgramRun run = passes("ycsb -p operationcount=101 --rate 200 --report " + page);
  EXPECT_EQ(number(run, "committed"), 101);
  EXPECT_GE(number(run, "seconds"), 0.5);
  EXPECT_GT(number(run, "p50"), 0);
  const std::string html = read_text_file(page).value();
  for (const char* part : {"Throughput over time", "Latency by percentile", "Aborts by cause"}) {
    EXPECT_TRUE(has(html, part));
  }
  EXPECT_FALSE(has(html, "http"));
  EXPECT_EQ(bench("transfer --report " + cluster_->dir() + "/no/folder.html").status, 1);
}

TEST_F(Bench, ProceduresRefuseArgumentsOfOtherCallers) {
  start("--nodes 1");
  for (const char* name :
       {"tpcc.new_order", "tpcc.load_orders", "tpcc.audit_stock", "tpcc.run", "ycsb.transaction",
        "ycsb.load", "ycsb.run", "smallbank.amalgamate", "transfer.move", "transfer.audit"}) {
    EXPECT_FALSE(db_->call(name).ok()) << name;
    EXPECT_FALSE(db_->call(name, {"1", "2"}).ok()) << name;
    EXPECT_FALSE(db_->call(name, {"not packed"}).ok()) << name;
  }
  passes("transfer --accounts 10 --seconds 0.1");
}

class Failover : public Bench, public testing::WithParamInterface<const char*> {};

TEST_P(Failover, DoesNotEndARun) {
  start("");
  const std::string transfers = "transfer --accounts 1000 --in-flight 64 ";
  passes(transfers + "--seconds 0");
  auto running = std::async([&] { return passes(transfers + "--seconds 3 " + GetParam()); });
  while (stored<transfer::Account>(pack_key(uint32_t{0})).payments == 0 &&
         running.wait_for(10ms) != std::future_status::ready) {
  }
  ASSERT_TRUE(cluster_->signal("node-2", SIGKILL).ok());
  EXPECT_GT(number(running.get(), "committed"), 0);
}

INSTANTIATE_TEST_SUITE_P(Modes, Failover, testing::Values("", "--in-node"));

TEST_F(Bench, WrongUsageExitsWithTwoAndLoadsNothing) {
  start("--nodes 1");
  for (const std::string line :
       {"", "tpcd", "tpcc --warehouses 0", "transfer --accounts 1", "transfer --skew 1",
        "transfer --seconds -1", "transfer --in-node --rate 5", "ycsb --preset g",
        "ycsb -p novalue", "ycsb -P /no/such/file", "ycsb -p recordcount=5 --keys-per-txn 6",
        "ycsb -p operationcount=0"}) {
    const ProgramRun run = bench(line);
    EXPECT_EQ(run.status, 2) << line;
    EXPECT_EQ(run.out, "") << line;
    EXPECT_NE(run.err, "") << line;
  }
  EXPECT_TRUE(db_->tables()->empty());
}

}  // namespace
}  // namespace tactus::bench
