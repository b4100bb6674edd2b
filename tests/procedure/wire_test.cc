// Holds common/wire to the .proto files, by way of the classes that protoc generates from them.
#include <google/protobuf/text_format.h>
#include <gtest/gtest.h>

#include "common/random.h"
#include "common/wire/builtins.h"
#include "common/wire/calls.h"
#include "tactus/limits.h"
#include "tactus/v1/builtins.pb.h"
#include "tactus/v1/tactus.pb.h"

namespace tactus::wire {
namespace {

using namespace std::string_literals;

template <typename Generated>
std::string bytes_of(const std::string& text) {
  Generated message;
  EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(text, &message));
  return message.SerializeAsString();
}

// Both write fields in the order of their numbers, so equal messages have equal bytes.
template <typename Generated, typename Message>
void check(const Message& message, const std::string& text) {
  const std::string bytes = bytes_of<Generated>(text);
  EXPECT_EQ(encode(message).view(), bytes) << text;
  const std::string with_unknown_fields = bytes +
                                          "\xa0\x06\x01\xad\x06"
                                          "abcd";
  Message decoded;
  ASSERT_TRUE(decode(with_unknown_fields, decoded));
  EXPECT_EQ(encode(decoded).view(), bytes) << text;
}

const CommitRequest& sample_commit() {
  static const CommitRequest request{9,
                                     {{"t",
                                       0,
                                       {"", "k"},
                                       {{"a", "b"}},
                                       {{WriteKind::kPut, "p", "v"},
                                        {WriteKind::kDelete, "d"},
                                        {WriteKind::kAdd, "a", "", -5},
                                        {WriteKind::kInsert, "i"},
                                        {WriteKind::kUpdate, "u", "x", 0, 3}}}}};
  return request;
}

TEST(Wire, BuiltinsMatchTheirProto) {
  const std::string long_value(20'000, 'v');
  check<v1::MultiGetRequest>(MultiGetRequest{{{"t", "k"}, {"u", ""}}},
                             "items {table:'t' key:'k'} items {table:'u'}");
  check<v1::MultiGetReply>(MultiGetReply{{{"", 4}, {std::nullopt, 5}}},
                           "items {value:'' table_id:4} items {table_id:5}");
  check<v1::ScanRequest>(ScanRequest{"t", {"a", "b", 0, true}},
                         "table:'t' range {from_key:'a' to_key:'b'} limit:0 reverse:true");
  check<v1::ScanRequest>(ScanRequest{"t"}, "table:'t' range {}");
  check<v1::RowPage>(RowPage{{{"", ""}, {"k", long_value}}, true, 3},
                     "rows {} rows {key:'k' value:'" + long_value + "'} more:true table_id:3");
  check<v1::CommitRequest>(sample_commit(), R"(
      snapshot:9 tables {
        table:'t' table_id:0 unchanged_keys:['', 'k'] unchanged_ranges {from_key:'a' to_key:'b'}
        writes {key:'p' value:'v'} writes {kind:DELETE key:'d'} writes {kind:ADD key:'a' amount:-5}
        writes {kind:INSERT key:'i'} writes {kind:UPDATE key:'u' value:'x' offset:3} })");
  check<v1::TableList>(TableList{{{"a", {IndexKind::kHash, Partitioning::kByPrefix, 2}},
                                  {"b", {IndexKind::kBtree, Partitioning::kEverywhere}}}},
                       "tables {name:'a' index:HASH partitioning:BY_PREFIX prefix_bytes:2} "
                       "tables {name:'b' partitioning:EVERYWHERE}");
  check<v1::WalkRequest>(WalkRequest{"t", 2, "r"}, "table:'t' partition:2 resume:'r'");
  check<v1::WalkPage>(WalkPage{{{"k", "v"}}, "r"}, "rows {key:'k' value:'v'} resume:'r'");
  check<v1::DigestPage>(DigestPage{2, "r", 7}, "row_count:2 resume:'r' digest:7");
}

TEST(Wire, CallsMatchTheirProto) {
  const std::string expected = bytes_of<v1::CallBatch>(R"(calls {
      id:1 kind:RELEASE_SNAPSHOT procedure:'p' args:['', 'a'] home:0 timeout_ms:2 snapshot:7
      identity {client:3 slot:4 sequence:5 resent:true known_epoch:6} })");
  std::vector<std::string_view> items;
  std::vector<std::string_view> args;
  DecodedCall call;
  ASSERT_TRUE(split_batch(expected, 1, items) && decode_call(items.at(0), call, args));
  const Identity& identity = call.header.identity;
  EXPECT_EQ(
      (std::vector<uint64_t>{call.header.id, call.header.timeout_ms, identity.client, identity.slot,
                             identity.sequence, identity.known_epoch, call.header.snapshot}),
      (std::vector<uint64_t>{1, 2, 3, 4, 5, 6, 7}));
  EXPECT_EQ(call.header.kind, CallKind::kReleaseSnapshot);

  Buffer body;
  Buffer batch;
  append_call_body(body, call.procedure, args);
  append_to_batch(batch, call.header, body.view());
  EXPECT_EQ(batch.view(), expected);
}

TEST(Wire, RepliesMatchTheirProto) {
  const std::string expected = bytes_of<v1::Reply>(
      "id:1 value:'v' epoch:2 conflicts:3 error {code:TOO_OLD message:'m'} refusal:FORGOTTEN "
      "settled:true");
  Buffer bytes;
  append_reply(bytes, {1, "v", 2, 3, ErrorCode::kTooOld, "m", Refusal::kForgotten, true});
  EXPECT_EQ(bytes.view(), expected);
  Reply reply;
  ASSERT_TRUE(decode_reply(expected, reply));
  bytes.clear();
  append_reply(bytes, reply);
  EXPECT_EQ(bytes.view(), expected);

  for (int code = 1; code <= v1::Error::Code_MAX; ++code) {
    std::string name = v1::Error::Code_Name(code);
    for (char& letter : name) letter = static_cast<char>(std::tolower(letter));
    EXPECT_EQ(name_of(static_cast<ErrorCode>(code)), name);
  }
}

TEST(Wire, DamagedBytesDecodeToNothingOutsideThem) {
  Random random(3);
  const std::string sound(encode(sample_commit()).view());
  int refused = 0;
  for (int i = 0; i < 20'000; ++i) {
    std::vector<char> damaged(sound.begin(),
                              sound.begin() + static_cast<int>(random.between(1, sound.size())));
    damaged[random.below(damaged.size())] = static_cast<char>(random.next());
    CommitRequest request;
    refused += !decode({damaged.data(), damaged.size()}, request);
    for (const TableCommit& table : request.tables) {
      for (const std::string_view key : table.unchanged_keys) {
        ASSERT_TRUE(key.begin() >= damaged.data() && key.end() <= damaged.data() + damaged.size());
      }
    }
  }
  EXPECT_GT(refused, 10'000);
}

TEST(Wire, APageContinuesPastAKeyOfAnyLength) {
  EXPECT_EQ(key_after("a"), "a\0"s);
  const std::string longest = "a" + std::string(kMaxKeyBytes - 1, '\xff');
  EXPECT_EQ(key_after(longest), "b");

  std::string storage;
  Range forward;
  EXPECT_FALSE(continue_after(forward, std::string(kMaxKeyBytes, '\xff'), storage));
  Range reverse{.reverse = true};
  EXPECT_TRUE(continue_after(reverse, "a", storage));
  EXPECT_EQ(reverse.to, "a");
  EXPECT_FALSE(continue_after(reverse, "", storage));
}

}  // namespace
}  // namespace tactus::wire
