#include <gtest/gtest.h>

#include "common/config/flags.h"
#include "common/config/load.h"
#include "common/config/schema.h"
#include "common/config/text_file.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;
using namespace std::string_literals;

// The tests below count these lines.
constexpr const char* kDaemons = R"([[coordinator]]
address = "127.0.0.1:7450"
data_dir = "meta"
[[node]]
id = 1
address = "127.0.0.1:7451"
data_dir = "../one/"
[[node]]  # The second.
id = 2
address = "127.0.0.1:7452"
data_dir = "/two"
)";

Result<Settings> parse(const std::string& text) { return parse_settings(text, "/etc/t/c.toml"); }

std::string replaced(std::string text, std::string_view from, std::string_view to) {
  return text.replace(text.find(from), from.size(), to);
}

template <typename T>
testing::AssertionResult fails_with(const Result<T>& result, std::string_view part) {
  if (result.ok()) return testing::AssertionFailure() << "it succeeded";
  if (result.error().message.find(part) != std::string::npos) return testing::AssertionSuccess();
  return testing::AssertionFailure() << result.error().message << "\nlacks: " << part;
}

TEST(Units, SizesAndDurationsHaveTheirExactValues) {
  EXPECT_EQ(*parse_size("256MiB"), 268'435'456U);
  EXPECT_EQ(*parse_size(" 1.5 gb "), 1'500'000'000U);
  EXPECT_EQ(*parse_size("4096"), 4096U);
  EXPECT_EQ(*parse_duration("0.25ms"), 250us);
  EXPECT_EQ(*parse_duration("2 min"), 120s);
  EXPECT_EQ(*parse_duration("0"), 0s);
  EXPECT_EQ(format_size(3U << 20), "3MiB");
  EXPECT_EQ(format_duration(1500ms), "1500ms");
}

TEST(Units, WhatIsAmbiguousOrHugeIsRefused) {
  for (const char* text : {"", "MiB", "-1MiB", "1,5GiB", "1.2.3", "5M", "99999999TiB"}) {
    EXPECT_TRUE(fails_with(parse_size(text), "is not a size")) << text;
  }
  for (const char* text : {"5", "ms", "-1s", "1 fortnight", "99999999999h"}) {
    EXPECT_TRUE(fails_with(parse_duration(text), "is not a duration")) << text;
  }
}

TEST(Units, Addresses) {
  for (const char* text : {"127.0.0.1:1", "127.9.9.9:65535", "localhost:80", "[::1]:80"}) {
    EXPECT_TRUE(parse_address(text)->loopback()) << text;
  }
  EXPECT_FALSE(parse_address("127.example:80")->loopback());
  for (const char* text : {"", "host", ":80", "h:0", "h:65536", "h:8x", "::1:80", "http://h:80"}) {
    EXPECT_FALSE(parse_address(text).ok()) << text;
  }
}

TEST(TextFile, EveryWayOfSavingGivesTheSameText) {
  const std::string forms[] = {"a\n\xc3\xa9\n",
                               "\xef\xbb\xbf"s + "a\r\n\xc3\xa9\r\n",
                               "a\r\xc3\xa9\r",
                               "\xff\xfe"s + "a\0\r\0\n\0\xe9\0\n\0"s,
                               "\xfe\xff\0a\0\n\0\xe9\0\n"s,
                               "a\0\n\0\xe9\0\n\0"s,
                               "\0a\0\n\0\xe9\0\n"s};
  for (const std::string& form : forms) EXPECT_EQ(*decode_text(form), forms[0]) << quote(form);
}

TEST(TextFile, WhatIsNotTextNamesItsCause) {
  EXPECT_TRUE(fails_with(decode_text("\xff\xfe"s + "a\0b"s), "UTF-16LE but is broken at byte 4"));
  EXPECT_TRUE(fails_with(decode_text("ab\0c"s), "zero byte"));
  EXPECT_TRUE(fails_with(read_text_file("/"), "cannot read /: Is a directory"));
  EXPECT_TRUE(fails_with(read_text_file("/dev/zero"), "above 16 MiB"));
  for (const char* bytes : {"\xc0\x80", "\xed\xa0\x80", "\xf4\x90\x80\x80", "\xe2\x82", "\x80"}) {
    EXPECT_FALSE(is_utf8(bytes)) << quote(bytes);
  }
  EXPECT_TRUE(is_utf8("a\xe2\x82\xac\xf0\x9f\x98\x80"));
}

TEST(Settings, ValuesAndPathsAreRead) {
  const Result<Settings> settings = parse(R"(protocol = "drtm"
memory_limit = " 256MiB "
lease = "500us"
rtm = false
plugins = ["mine.so"]
)"s + kDaemons);
  ASSERT_TRUE(settings.ok()) << settings.error().message;
  EXPECT_EQ(settings->cluster.protocol, ProtocolKind::kDrtm);
  EXPECT_EQ(settings->cluster.memory_limit, 256U << 20);
  EXPECT_EQ(settings->cluster.lease, 500us);
  EXPECT_FALSE(settings->cluster.rtm);
  EXPECT_EQ(settings->cluster.plugins, std::vector<std::string>{"/etc/t/mine.so"});
  EXPECT_EQ(settings->coordinators.at(0).data_dir, "/etc/t/meta");
  EXPECT_EQ(settings->nodes.at(0).data_dir, "/etc/one");
  EXPECT_EQ(settings->nodes.at(1).data_dir, "/two");
}

TEST(Settings, AMistakeInTheClustersSettingsGivesItsLineAndCause) {
  const std::pair<const char*, const char*> cases[] = {
      {"\nmemroy_limit = 1",
       R"(c.toml:2: unknown setting "memroy_limit"; did you mean "memory_limit"?)"},
      {"zzz = 1\naaa = 1", ":1: unknown setting \"zzz\""},
      {"workers = 0", ":1: workers: \"0\" is not a whole number from 1 to 64"},
      {"workers = 1.5", "\"1.5\" is not a whole number"},
      {"workers = [1]", "takes one value"},
      {"memory_limit = 256MiB", "go in quotes"},
      {"memory_limit = 256", "is not from 32MiB to 1TiB"},
      {"lease = 5", "is not a duration"},
      {"rtm = \"yes\"", "is not true or false"},
      {"protocol = \"drtm\"\ncache = \"retained\"", ":2: cache = \"retained\" needs the protocol"},
      {"protocol = \"lt-occ\"\ncache = \"page\"", "pt-occ or 2pl, not lt-occ"},
      {"protocol = \"to\"\ncache = \"record\"", "pt-occ or 2pl, not to"},
      {"protocol = \"ptocc\"", "did you mean \"pt-occ\"?"},
      {"replicas = 3", ":1: replicas is 3, but there are nodes for only 2"},
      {"epoch_min = \"1s\"", ":1: epoch_min (1s) is above epoch_max"},
      {"failure_timeout = \"200ms\"", "at least three times heartbeat"},
      {"fabric = \"tcp\"", ":5: node 1 has no fabric_address"},
      {"workers = 1\nworkers = 2", "c.toml:2: "},
      {"# caf\xe9", ":1: this line is not UTF-8"},
      {"[cluster]", "unknown table \"cluster\""},
      {"data_dir = \"x\"", "belongs in a [[node]] table"},
  };
  for (const auto& [lines, message] : cases) {
    EXPECT_TRUE(fails_with(parse(lines + "\n"s + kDaemons), message));
  }
}

TEST(Settings, AMistakeInADaemonsTableGivesItsLineAndCause) {
  const std::tuple<const char*, const char*, const char*> cases[] = {
      {"id = 2", "id = 1", ":9: two nodes have the id 1"},
      {"id = 2", "", ":8: this [[node]] has no id"},
      {"id = 2", "workers = 2", ":9: workers is for the whole cluster"},
      {"7452", "7450", ":10: coordinator 1 already uses"},
      {":7452", "", ":10: address: \"127.0.0.1\" is not HOST:PORT"},
      {"/two", "/etc/one", ":11: node 1 already uses /etc/one"},
      {"127.0.0.1:7450", "192.0.2.1:7450", "allow_insecure_network = true"},
      {"127.0.0.1:7450", "0.0.0.0:7450", "must name one host"},
      {"[[coordinator]]", "[coordinator]", ":1: write each coordinator as [[coordinator]]"},
      {"[[node]]  #", "[[nodes]] #", "did you mean \"node\"?"},
      {"[[node]]", "[[coordinator]]\n[[node]]", ":4: several coordinators need etcd"},
  };
  for (const auto& [from, to, message] : cases) {
    EXPECT_TRUE(fails_with(parse(replaced(kDaemons, from, to)), message));
  }
  EXPECT_TRUE(fails_with(parse(""), "c.toml: there is no [[coordinator]]"));
}

TEST(Settings, OtherHostsTakeTheExplicitSettingAndANetworkFabric) {
  const std::string text =
      "allow_insecure_network = true\n" + replaced(kDaemons, "127.0.0.1:7452", "192.0.2.2:7452");
  EXPECT_TRUE(fails_with(parse(text), "the shm fabric needs one host"));
  EXPECT_TRUE(parse("fabric = \"rdma\"\n" + text).ok());
}

TEST(Settings, AssignmentsTakeTomlOrBareValues) {
  ClusterSettings cluster;
  for (const char* assignment : {"memory_limit=\"64MiB\"", "lease = 3ms", "workers=4", "rtm=false",
                                 "etcd=a:1, b:2", "plugins=[\"/x,y\"]", "fabric=tcp"}) {
    EXPECT_TRUE(assign_setting(cluster, assignment).ok()) << assignment;
  }
  EXPECT_EQ(cluster.memory_limit, 64U << 20);
  EXPECT_EQ(cluster.lease, 3ms);
  EXPECT_EQ(cluster.workers, 4U);
  EXPECT_FALSE(cluster.rtm);
  EXPECT_EQ(cluster.etcd, (std::vector<std::string>{"a:1", "b:2"}));
  EXPECT_EQ(cluster.plugins, std::vector<std::string>{"/x,y"});
  EXPECT_EQ(cluster.fabric, FabricKind::kTcp);
  EXPECT_TRUE(fails_with(assign_setting(cluster, "workers"), "is not KEY=VALUE"));
  EXPECT_TRUE(fails_with(assign_setting(cluster, "worker=1"), "did you mean \"workers\"?"));
  EXPECT_TRUE(fails_with(assign_setting(cluster, "workers=1\nrtm=true"), "not a whole number"));
}

TEST(Settings, WhatIsWrittenReadsBackTheSame) {
  Settings settings = *parse(kDaemons);
  settings.cluster.etcd_prefix = "a\"b\\c\nd\xc3\xa9";
  settings.cluster.epoch_max = 1500us;
  settings.nodes[0].rdma_gid = 3;
  for (const std::string& text : {format_settings(settings), format_commented_settings(settings)}) {
    const Result<Settings> read = parse(text);
    ASSERT_TRUE(read.ok()) << read.error().message;
    EXPECT_EQ(read->cluster.etcd_prefix, settings.cluster.etcd_prefix);
    EXPECT_EQ(read->nodes[0].rdma_gid, 3);
    EXPECT_EQ(format_settings(*read), format_settings(settings));
  }
}

TEST(Settings, AnEditKeepsTheOtherLines) {
  const std::string text = "# Mine.\netcd = [\n \"localhost:1\",\n]\n#workers = 1\n"s + kDaemons;
  const Settings before = *parse(text);
  Settings after = before;
  after.cluster.workers = 2;
  after.cluster.fibers = 7;
  after.cluster.etcd = {"localhost:2"};
  after.nodes[0] = {.id = NodeId{3}, .address = "127.0.0.1:7453", .data_dir = "three"};
  EXPECT_EQ(*edit_settings(text, before, after), R"(fibers = 7
# Mine.
etcd = ["localhost:2"]
workers = 2
[[coordinator]]
address = "127.0.0.1:7450"
data_dir = "meta"
[[node]]  # The second.
id = 2
address = "127.0.0.1:7452"
data_dir = "/two"

[[node]]
id = 3
address = "127.0.0.1:7453"
data_dir = "three"
)");
}

TEST(Settings, ALoneNodeHasOneCopyAndKeepsItWhenItGrows) {
  const std::string both = kDaemons;
  const std::string text = both.substr(0, both.find("[[node]]  #"));
  const Settings before = *parse(text);
  EXPECT_EQ(before.cluster.replicas, 1U);
  Settings after = before;
  after.nodes.push_back(parse(both)->nodes[1]);
  EXPECT_EQ(parse(*edit_settings(text, before, after))->cluster.replicas, 1U);
}

TEST(Settings, TheManualGivesEveryDefault) {
  const std::string manual = *read_text_file(TACTUS_SOURCE_DIR "/docs/configuration.md");
  ClusterSettings cluster;
  for (const Setting& setting : settings_of(cluster)) {
    const std::string row = "| `" + setting.key + "` | `" + setting.print() + "` |";
    EXPECT_NE(manual.find(row), std::string::npos) << row;
  }
  EXPECT_TRUE(load_settings(TACTUS_SOURCE_DIR "/deploy/cluster.toml").ok());
}

struct Parsed {
  explicit Parsed(std::vector<const char*> argv) {
    Flags flags("program", "");
    flags.option("--timeout", timeout, "");
    const Command run = flags.subcommand("run", "");
    run.option("--count", count, "", 1, 9);
    run.option("-p", properties, "");
    run.option("WORD", words, "");
    argv.insert(argv.begin(), "program");
    testing::internal::CaptureStderr();
    status = flags.parse(static_cast<int>(argv.size()), argv.data());
    complaint = testing::internal::GetCapturedStderr();
  }

  Duration timeout{};
  unsigned count = 1;
  std::vector<std::string> properties;
  std::vector<std::string> words;
  std::optional<int> status;
  std::string complaint;
};

TEST(Flags, WordsArriveAsTyped) {
  const Parsed parsed({"run", "-p", "a=1", "[x,y]", "", "++", "-5", "run", "-p", "[b]", "--count=3",
                       "--timeout", "1.5", "{}", "--", "--count"});
  ASSERT_EQ(parsed.status, std::nullopt) << parsed.complaint;
  EXPECT_EQ(parsed.words,
            (std::vector<std::string>{"[x,y]", "", "++", "-5", "run", "{}", "--count"}));
  EXPECT_EQ(parsed.properties, (std::vector<std::string>{"a=1", "[b]"}));
  EXPECT_EQ(parsed.count, 3U);
  EXPECT_EQ(parsed.timeout, 1500ms);
}

TEST(Flags, WrongUsageIsStatusTwoWithItsCause) {
  const std::pair<std::vector<const char*>, const char*> cases[] = {
      {{}, "a command is needed: run"},
      {{"rnu"}, R"(unknown command "rnu"; did you mean "run"?)"},
      {{"run", "--cuont=2"}, R"(unknown option "--cuont"; did you mean "--count"?)"},
      {{"run", "--count", "-1"}, "--count: \"-1\" is not a whole number from 1 to 9"},
      {{"run", "--timeout", "0"}, "above zero"},
      {{"run", "--count"}, "Try 'program run --help'"},
  };
  for (const auto& [argv, message] : cases) {
    const Parsed parsed(argv);
    EXPECT_EQ(parsed.status, kExitUsage);
    EXPECT_NE(parsed.complaint.find(message), std::string::npos) << parsed.complaint;
  }
}

}  // namespace
}  // namespace tactus
