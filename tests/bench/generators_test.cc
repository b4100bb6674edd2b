// All of tactus-bench that needs no cluster.

#include <gtest/gtest.h>

#include <set>

#include "bench/driver/output.h"
#include "bench/smallbank/smallbank.h"
#include "bench/tpcc/calls.h"
#include "bench/tpcc/random.h"
#include "bench/transfer/transfer.h"
#include "bench/ycsb/calls.h"
#include "bench/ycsb/properties.h"
#include "common/config/text_file.h"

namespace tactus::bench {
namespace {

using namespace std::chrono_literals;
using ycsb::Operation;

constexpr unsigned kPartitions = 12;
constexpr int kDraws = 100'000;

const Scope kWholeCluster{std::vector<bool>(kPartitions, true), 7};

// The share of kDraws trials that succeed.
template <typename Trial>
double share(Trial trial) {
  int hits = 0;
  for (int i = 0; i < kDraws; ++i) hits += trial() ? 1 : 0;
  return static_cast<double>(hits) / kDraws;
}

Request next_of(Generator& generator) {
  Request request;
  EXPECT_TRUE(generator.next(request));
  return request;
}

Result<ycsb::Settings> settings_of(std::string_view text, std::string_view preset = {}) {
  ycsb::Properties properties = ycsb::preset(preset);
  TACTUS_TRY(ycsb::parse_properties(text, "file", properties));
  TACTUS_TRY_ASSIGN(ycsb::Settings settings, ycsb::interpret(properties));
  TACTUS_TRY(settings.config.validate());
  return settings;
}

ycsb::Config config_of(std::string_view text, std::string_view preset = {}) {
  return settings_of(text, preset)->config;
}

// The share of draws that each row gets.
std::vector<double> popularity(std::string_view text) {
  const ycsb::Config config = config_of(text);
  ycsb::Rows rows(config, kPartitions, 0);
  Random random(1);
  std::vector<double> shares(config.records);
  for (int i = 0; i < kDraws; ++i) shares.at(rows.draw(random)) += 1.0 / kDraws;
  return shares;
}

double sum_of(const std::vector<double>& shares, size_t first, size_t end) {
  double sum = 0;
  for (size_t row = first; row < end; ++row) sum += shares[row];
  return sum;
}

using Steps = std::vector<std::pair<Operation, std::string>>;

Steps steps_of(const Request& request) {
  Reader in(request.argument);
  const auto header = in.fixed<ycsb::Header>();
  in.take(header.table_bytes);
  Steps steps;
  while (steps.size() < header.steps) {
    const auto step = in.fixed<ycsb::Step>();
    steps.emplace_back(step.operation, in.take(step.key_bytes));
    if (step.operation != Operation::kScan) in.take(step.size);
  }
  EXPECT_TRUE(in.ok() && in.empty());
  return steps;
}

TEST(Zipfian, ZetaMatchesTheSumAndYcsbsConstant) {
  for (const double theta : {0.0, 0.5, 0.99}) {
    double sum = 0;
    for (int n = 1; n <= 2000; ++n) {
      sum += std::pow(n, -theta);
      ASSERT_NEAR(zeta(n, theta), sum, 1e-6) << n << " at " << theta;
    }
  }
  EXPECT_NEAR(zeta(10'000'000'000, 0.99), 26.46902820178302, 1e-6);
}

TEST(Zipfian, RanksFollowThePowerLaw) {
  Random random(1);
  const Zipfian ranks(1000, 0.9);
  for (const uint64_t top : {1, 2, 10, 100, 500}) {
    EXPECT_NEAR(share([&] { return ranks.draw(random) < top; }), zeta(top, 0.9) / zeta(1000, 0.9),
                0.02);
  }
  for (const uint64_t items : {1, 2, 3}) {
    const Zipfian few(items, 0.99);
    EXPECT_EQ(share([&] { return few.draw(random) >= items; }), 0);
  }
}

TEST(YcsbKeys, AreNamedAsYcsbNamesThem) {
  const auto name = [](std::string_view text, uint64_t row) {
    return std::string(ycsb::KeyName(config_of(text), row));
  };
  EXPECT_EQ(name("", 0), "user6284781860667377211");
  EXPECT_EQ(name("", 1), "user8517097267634966620");
  EXPECT_EQ(name("insertorder=ordered", 42), "user42");
  EXPECT_EQ(name("insertorder=ordered\nzeropadding=6", 42), "user000042");
}

TEST(YcsbKeys, HaveTheDigitsOfTheirNumbers) {
  Random random(1);
  std::array<char, 20> text{};
  const auto written = [&](uint64_t number) {
    return std::string(text.data(), ycsb::write_decimal(text.data(), number));
  };
  for (uint64_t power = 1; power <= 10'000'000'000; power *= 10) {
    ASSERT_EQ(written(power - 1), std::to_string(power - 1));
    for (int i = 0; i < 20'000; ++i) {
      const uint64_t number = power + (i < 10'000 ? i : random.below(9 * power));
      ASSERT_EQ(written(number), std::to_string(number));
    }
  }
}

TEST(YcsbDistributions, HaveTheirShapes) {
  EXPECT_NEAR(sum_of(popularity(""), 0, 300), 0.3, 0.01);
  EXPECT_NEAR(sum_of(popularity("insertstart=100\ninsertcount=50"), 100, 150), 1, 1e-6);
  EXPECT_NEAR(sum_of(popularity("requestdistribution=hotspot"), 0, 200), 0.8, 0.01);
  EXPECT_NEAR(popularity("requestdistribution=latest")[999], 1 / zeta(1000, 0.99), 0.01);
  EXPECT_NEAR(
      sum_of(popularity("requestdistribution=exponential\nexponential.frac=0.1"), 900, 1000), 0.95,
      0.01);
  for (const double each : popularity("requestdistribution=sequential")) {
    ASSERT_NEAR(each, 0.001, 1e-9);
  }
  // The first rank of ten billion, and a thousandth of those far down.
  const std::vector<double> scrambled = popularity("requestdistribution=zipfian");
  EXPECT_NEAR(scrambled[ycsb::fnv_hash(0) % 1001], 1 / 26.469 + 0.001, 0.003);
}

TEST(YcsbDistributions, LengthsStayWithinTheirBounds) {
  Random random(1);
  const ycsb::LengthChooser uniform({ycsb::LengthDistribution::kUniform, 3, 6});
  EXPECT_NEAR(share([&] { return uniform.draw(random) == 3; }), 0.25, 0.01);
  EXPECT_NEAR(share([&] { return uniform.draw(random) == 6; }), 0.25, 0.01);
  const ycsb::LengthChooser zipfian({ycsb::LengthDistribution::kZipfian, 5, 104});
  EXPECT_NEAR(share([&] { return zipfian.draw(random) == 5; }), 1 / zeta(100, 0.99), 0.01);
  const ycsb::LengthChooser histogram({ycsb::LengthDistribution::kHistogram, 10, 30, {1, 0, 3}});
  EXPECT_NEAR(share([&] { return histogram.draw(random) == 30; }), 0.75, 0.01);
  EXPECT_EQ(share([&] { return histogram.draw(random) == 20; }), 0);
}

TEST(YcsbRecords, ShowAnyChangedByteAndTheWrongKey) {
  for (const char* text :
       {"fieldlength=20", "fieldlengthdistribution=uniform\nminfieldlength=16"}) {
    const ycsb::Config config = config_of(text);
    const auto format = ycsb::RecordFormat::of(config);
    Random random(1);
    Buffer written;
    ycsb::append_record(written, format, ycsb::LengthChooser(config.field_lengths), "key", random);
    std::string record(written.view());
    std::string scratch(record.size() + 1 + ycsb::kFieldSlack, '\0');
    const auto sound = [&](std::string_view bytes, std::string_view key) {
      return format.verify(bytes, hash_key(key), scratch.data()).has_value();
    };
    EXPECT_TRUE(sound(record, "key"));
    EXPECT_FALSE(sound(record, "other"));
    EXPECT_FALSE(sound(record + "0", "key"));
    EXPECT_FALSE(sound(record.substr(0, record.size() - 1), "key"));
    for (char& byte : record) {
      byte ^= 1;
      ASSERT_FALSE(sound(record, "key"));
      byte ^= 1;
    }
  }
}

TEST(Properties, FollowJavasSyntax) {
  ycsb::Properties found;
  ASSERT_TRUE(ycsb::parse_properties("# a=1 \\\n! b=2\n\n  c = 3  \nd:4\ne 5\nf\ng=6\\\n   7\n"
                                     "h\\ \\=i=\\u00e9\\\\\nj==8\nd=9",
                                     "file", found)
                  .ok());
  std::map<std::string, std::string> values;
  for (const auto& [key, property] : found) values[key] = property.value;
  const std::map<std::string, std::string> expected{{"c", "3"}, {"d", "9"},  {"e", "5"},
                                                    {"f", ""},  {"g", "67"}, {"h =i", "\xc3\xa9\\"},
                                                    {"j", "=8"}};
  EXPECT_EQ(values, expected);
  EXPECT_EQ(found["j"].origin, "file:11");
}

TEST(Properties, MeanTheSameHoweverTheyWereSaved) {
  std::string utf16 = "\xff\xfe";
  for (const char letter : std::string("recordcount=77\r\n")) utf16 += {letter, '\0'};
  for (const std::string& saved : {utf16, std::string("\xef\xbb\xbfrecordcount = 77 \r\n")}) {
    EXPECT_EQ(config_of(*decode_text(saved)).records, 77U);
  }
}

TEST(Properties, MistakesAreNamed) {
  const std::pair<const char*, const char*> cases[] = {
      {"\nrecordcont=5", "file:2: unknown property \"recordcont\"; did you mean \"recordcount\"?"},
      {"recordcount=many", "file:1: recordcount: "},
      {"readproportion=nan", "readproportion: \"nan\" is not a number"},
      {"requestdistribution=zipf", "zipfian"},
      {"readallfields=yes", "readallfields"},
      {"table=C:\\users", "is not a character"},
      {"workload=site.ycsb.workloads.TimeSeriesWorkload", "is not supported"},
      {"readproportion=0\nupdateproportion=0", "every proportion is 0"},
      {"fieldlength=200000", "a record would have 2000000 bytes"},
      {"insertstart=900\ninsertcount=200", "do not lie within recordcount 1000"},
      {"minscanlength=9\nmaxscanlength=8", "minscanlength 9 is above maxscanlength 8"},
      {"fieldlengthdistribution=histogram\nfieldlengthhistogram=/no/such/file", "/no/such/file"}};
  for (const auto& [text, message] : cases) {
    const auto settings = settings_of(text);
    ASSERT_FALSE(settings.ok()) << text;
    EXPECT_NE(settings.error().message.find(message), std::string::npos)
        << settings.error().message;
  }
  EXPECT_EQ(settings_of("redis.host=somewhere\nmeasurementtype=raw")->warnings.size(), 1U);
}

TEST(YcsbCalls, PresetsHaveTheirMixes) {
  const std::map<std::string, std::array<double, ycsb::kOperations>> mixes{
      {"a", {0.5, 0.5}},
      {"b", {0.95, 0.05}},
      {"c", {1}},
      {"d", {0.95, 0, 0.05}},
      {"e", {0, 0, 0.05, 0.95}},
      {"f", {0.5, 0, 0, 0, 0.5}},
      {"coco", {0.8, 0, 0, 0, 0.2}}};
  for (const auto& [name, mix] : mixes) {
    ycsb::Calls calls(config_of("", name), kWholeCluster);
    std::array<double, ycsb::kOperations> counts{};
    double total = 0;
    for (int i = 0; i < 20'000; ++i) {
      const Steps steps = steps_of(next_of(calls));
      ASSERT_EQ(steps.size(), name == "coco" ? 10U : 1U);
      for (const auto& [operation, key] : steps) ++counts[raw(operation)], ++total;
    }
    for (size_t i = 0; i < mix.size(); ++i) EXPECT_NEAR(counts[i] / total, mix[i], 0.01) << name;
  }
}

TEST(YcsbCalls, ReadOnlyRowsWhoseInsertsWereAnswered) {
  ycsb::Calls calls(config_of("insertorder=ordered\nrecordcount=10\ninsertproportion=1", "d"),
                    kWholeCluster);
  std::vector<uint64_t> inserts;
  const auto highest_read = [&] {
    int highest = 0;
    for (int i = 0; i < 200; ++i) {
      const Request request = next_of(calls);
      const auto [operation, key] = steps_of(request).front();
      if (operation == Operation::kInsert) inserts.push_back(request.tag);
      if (operation == Operation::kRead) highest = std::max(highest, std::stoi(key.substr(4)));
    }
    return highest;
  };
  Effects effects{};
  EXPECT_EQ(highest_read(), 9);
  calls.on_commit(inserts[1], {}, effects);
  EXPECT_EQ(highest_read(), 9);
  calls.on_commit(inserts[0], {}, effects);
  EXPECT_EQ(highest_read(), 11);
}

TEST(YcsbCalls, CrossPartitionsAsOftenAsAskedWithDistinctKeys) {
  for (const double percent : {0, 30, 100}) {
    ycsb::Config config = config_of("requestdistribution=zipfian\ntactus.keyspertxn=4");
    config.cross_percent = percent;
    ycsb::Calls calls(config, kWholeCluster);
    const double crossing = share([&] {
      const Request request = next_of(calls);
      std::set<std::string> keys;
      std::set<PartitionId> partitions{request.home};
      for (const auto& [operation, key] : steps_of(request)) {
        keys.insert(key);
        partitions.insert(partition_of({}, key, hash_key(key), kPartitions));
      }
      EXPECT_EQ(keys.size(), 4U);
      return partitions.size() > 1;
    });
    EXPECT_NEAR(crossing, percent / 100, percent == 30 ? 0.01 : 0);
  }
}

TEST(BankCalls, TwoAccountsSufficeWhereverTheyLive) {
  transfer::Calls calls({2, 0.99, 0}, kWholeCluster);
  for (int i = 0; i < 100; ++i) {
    const auto input = *unpack<transfer::Input>(next_of(calls).argument);
    ASSERT_EQ(input.from + input.to, 1U);
  }
}

TEST(BankCalls, SmallBankHasItsMix) {
  smallbank::Calls calls({}, kWholeCluster);
  for (size_t type = 0; type < smallbank::kProcedures.size(); ++type) {
    EXPECT_NEAR(share([&] { return next_of(calls).procedure == smallbank::kProcedures[type]; }),
                type == smallbank::kSendPayment ? 0.25 : 0.15, 0.01);
  }
}

TEST(TpccCalls, NamesAndConstantsAreTheSpecifications) {
  using namespace tpcc;
  EXPECT_EQ(view_of(last_name(371)), "PRICALLYOUGHT");
  EXPECT_EQ(view_of(last_name(40)), "BARPRESBAR");
  constexpr uint32_t kDelta = kLastNameConstantAtRun - kLastNameConstantAtLoad;
  EXPECT_TRUE(kDelta >= 65 && kDelta <= 119 && kDelta != 96 && kDelta != 112);
  // Each of the ten low bits is set three times in four.
  Random random(1);
  EXPECT_NEAR(share([&] { return nurand(random, 1023, 0, 1023, 0) == 1023; }), std::pow(0.75, 10),
              0.003);
}

TEST(TpccCalls, HaveTheSpecifiedShares) {
  using namespace tpcc;
  Calls calls({.warehouses = 4}, kWholeCluster);
  std::array<double, 5> types{};
  double lines = 0, remote_lines = 0, rollbacks = 0, remote_payments = 0, by_name = 0;
  for (int i = 0; i < kDraws; ++i) {
    const Request request = next_of(calls);
    ++types.at(type_of(request.tag));
    if (request.procedure == "tpcc.new_order") {
      const auto input = *unpack<NewOrderInput>(request.argument);
      ASSERT_EQ(request.home, partition_of_warehouse(input.warehouse, kPartitions));
      for (const auto& line : std::span(input.lines).first(input.line_count)) {
        ASSERT_TRUE(line.supplier >= 1 && line.supplier <= 4 && line.item >= 1);
        ++lines;
        remote_lines += line.supplier != input.warehouse;
      }
      const bool invalid = input.lines[input.line_count - 1].item > kItems;
      ASSERT_EQ(calls.on_error(request.tag, Context::abort(kInvalidItem).error()), invalid);
      rollbacks += invalid;
    } else if (request.procedure == "tpcc.payment") {
      const auto input = *unpack<PaymentInput>(request.argument);
      remote_payments += input.customer.warehouse != input.warehouse;
      by_name += input.customer.id == 0;
    }
  }
  const std::array<double, 5> mix{0.45, 0.43, 0.04, 0.04, 0.04};
  for (size_t type = 0; type < mix.size(); ++type)
    EXPECT_NEAR(types[type] / kDraws, mix[type], 0.005);
  EXPECT_NEAR(lines / types[kNewOrder], 10, 0.05);
  EXPECT_NEAR(remote_lines / lines, 0.01, 0.001);
  EXPECT_NEAR(rollbacks / types[kNewOrder], 0.01, 0.002);
  EXPECT_NEAR(remote_payments / types[kPayment], 0.15, 0.01);
  EXPECT_NEAR(by_name / types[kPayment], 0.6, 0.01);
}

// One of three workers.
class Worker final : public JobHost {
 public:
  explicit Worker(unsigned number) : number_(number) {}

  std::chrono::nanoseconds now() const override { return {}; }
  bool owns(const TableOptions& table, std::string_view key) const override {
    return raw(partition_of(table, key, hash_key(key), kPartitions)) % 3 == number_;
  }

 private:
  unsigned number_;
};

TEST(Jobs, OneOnEachWorkerMakesItsShareOfTheCallsOnItsOwnRows) {
  const AccountsConfig config;
  uint64_t committed = 0;
  int working = 0;
  for (unsigned home = 0; home < kPartitions; ++home) {
    const Worker worker(home % 3);
    const Interval interval{1s, 1001, 5, home, {}, 8, kPartitions, static_cast<PartitionId>(home)};
    const std::string_view args[] = {bytes_of(interval), bytes_of(config)};
    const std::unique_ptr<Job> job = make_job<transfer::Calls>(worker, args).value();
    for (JobCall call; job->next(call);) {
      ASSERT_TRUE(worker.owns(kAccountTable, pack_key(input_of<transfer::Input>(call.args).from)));
      job->on_reply({.tag = call.tag, .value = transfer::kMoved});
    }
    const std::string report = job->finish().value();
    if (report.empty()) continue;
    ++working;
    committed += IntervalReport::decode(report)->tally.committed();
    EXPECT_FALSE(IntervalReport::decode(report.substr(0, report.size() - 1)).ok());
  }
  EXPECT_EQ(working, 3);
  EXPECT_EQ(committed, 1001U);
}

TEST(Tally, PercentilesAreWithinOnePercent) {
  PercentileHistogram odd, even;
  for (int us = 1; us <= 100'000; ++us) (us % 2 == 1 ? odd : even).add(us * 1us);
  odd.merge(even);
  for (const double fraction : {0.001, 0.5, 0.99, 0.999, 1.0}) {
    EXPECT_NEAR(in_ms(odd.percentile(fraction)), 100 * fraction, fraction);
  }
  EXPECT_EQ(PercentileHistogram().percentile(0.5), 0ms);
}

TEST(Tally, CountsOnlyCommitsAndFindsTheLongestGap) {
  smallbank::Calls calls({}, kWholeCluster);
  const Error rollback{ErrorCode::kAborted, std::string(smallbank::kInsufficientFunds)};
  const Error unknown{ErrorCode::kUnknownOutcome, "lost"};
  const Error fault{ErrorCode::kAborted, "a row is missing"};
  Tally tally, later;
  tally.record(calls, {.conflicts = 2}, 3ms);
  tally.record(calls, {.error = &rollback}, 20ms);
  later.record(calls, {.error = &unknown}, 0ms);
  later.record(calls, {}, 24ms);
  tally.merge(later, 30ms);
  EXPECT_EQ(tally.committed(), 2U);
  EXPECT_EQ(tally.rolled_back, 1U);
  EXPECT_EQ(tally.conflicts, 2U);
  EXPECT_EQ(tally.replies(), 4U);
  EXPECT_EQ(tally.longest_gap(60ms), 50ms);
  EXPECT_EQ(tally.longest_gap(155ms), 100ms);
  EXPECT_FALSE(tally.fault());
  tally.record(calls, {.error = &fault}, 0ms);
  EXPECT_EQ(tally.fault()->message, fault.message);
}

TEST(Check, StoredEffectsMustMatchTheAcknowledged) {
  const Description workload{.effects = {{{"deposits", 5}}}};
  bench::Run run;
  run.tally.effects = {10};
  const auto passes = [&](uint64_t stored) {
    Problems problems;
    compare_effects(workload, run, {100}, {100 + stored}, problems);
    return problems.count() == 0;
  };
  EXPECT_TRUE(!passes(9) && passes(10) && !passes(11));
  run.tally.failures[ErrorCode::kUnknownOutcome].count = 2;
  EXPECT_TRUE(!passes(9) && passes(10) && passes(20) && !passes(21));
  run.lost_intervals = 1;
  EXPECT_TRUE(!passes(9) && passes(1000));
}

TEST(Report, SplitsConflictsByCause) {
  const ClusterStatus before{.nodes = {{.id = 1, .conflicts_by_cause = {{"lock_busy", 5}}},
                                       {.id = 2, .conflicts_by_cause = {{"too_late", 4}}},
                                       {.id = 3, .pid = 7}}};
  const ClusterStatus after{
      .nodes = {{.id = 1, .conflicts_by_cause = {{"lock_busy", 7}, {"read_changed", 30}}},
                {.id = 2, .conflicts_by_cause = {{"lock_busy", 10}, {"too_late", 4}}},
                {.id = 3, .pid = 8, .conflicts_by_cause = {{"other", 9}}}}};
  Results results;
  results.run.tally.conflicts = 45;
  results.conflict_causes = conflict_causes(before, after);
  EXPECT_NE(as_json(results).find(R"("conflicts_by_cause":{"lock_busy":12,"read_changed":30})"),
            std::string::npos);
  for (const char* row : {R"(only read had changed</td><td class="count">30<)",
                          R"(locked or leased</td><td class="count">12<)",
                          R"(not yet reported</td><td class="count">3<)"}) {
    EXPECT_NE(as_html(results).find(row), std::string::npos) << row;
  }
}

TEST(Report, KeepsMessagesAsText) {
  Results results;
  results.check = Verdict::kFailed;
  results.problems.add("{}", "<script>\xff");
  EXPECT_EQ(as_html(results).find("<script>"), std::string::npos);
  EXPECT_NE(as_html(results).find("&#60;script&#62;"), std::string::npos);
  EXPECT_NE(as_json(results).find(R"("check":"failed")"), std::string::npos);
}

}  // namespace
}  // namespace tactus::bench
