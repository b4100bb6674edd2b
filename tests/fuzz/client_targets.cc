// What users send: calls, shell lines, settings and backups.
#include <sys/mman.h>
#include <unistd.h>
#include <xxhash.h>

#include <algorithm>

#include "client/cli/backup_file.h"
#include "client/cli/words.h"
#include "common/config/load.h"
#include "common/config/schema.h"
#include "common/config/text_file.h"
#include "common/wire/builtins.h"
#include "server/node/service/call_batch.h"
#include "tactus/limits.h"
#include "tests/fuzz/target.h"

namespace tactus::fuzz {
namespace {

constexpr std::string_view kBackupHeader{"TACTUSBK\1\0\0\0", 12};

bool run_shell(std::string_view line) {
  const std::string shown = cli::printable(line);
  expect(is_utf8(shown) && std::ranges::none_of(shown, [](unsigned char c) { return c < ' '; }),
         "a terminal is shown only text");
  const Result<std::vector<std::string>> words = cli::split_words(line);
  if (!words.ok()) return false;
  std::string again;
  for (const std::string& word : *words) again += cli::as_word(word) + " ";
  expect(cli::split_words(again).value() == *words, "words survive being written out");
  return true;
}

bool run_settings(std::string_view bytes) {
  const Result<std::string> text = decode_text(bytes);
  const Result<Settings> settings =
      text.ok() ? parse_settings(*text, "/etc/cluster.toml") : text.error();
  if (!settings.ok()) return false;
  const std::string written = format_settings(*settings);
  const Result<Settings> again = parse_settings(written, "/etc/cluster.toml");
  expect(again.ok() && format_settings(*again) == written, "settings survive being written out");
  return true;
}

template <typename Message>
bool decodes_as(std::string_view bytes) {
  Message message;
  if (!wire::decode(bytes, message)) return false;
  const Buffer written = wire::encode(message);
  Message again;
  expect(wire::decode(written.view(), again) && wire::encode(again).view() == written.view(),
         "a built-in's message survives being written out");
  return true;
}

template <typename... Messages>
bool decodes_as_any(std::string_view bytes) {
  return std::ranges::count(std::array{decodes_as<Messages>(bytes)...}, true) > 0;
}

bool run_builtins(std::string_view bytes) {
  using namespace wire;
  return decodes_as_any<CommitRequest, MultiGetRequest, MultiGetReply, ScanRequest, RowPage,
                        TableDefinition, TableList, WalkRequest, WalkPage, DigestPage>(bytes);
}

std::vector<std::string> builtin_seeds() {
  wire::CommitRequest commit;
  commit.snapshot = 9;
  wire::TableCommit& table = commit.tables.emplace_back();
  table.table = "accounts";
  table.unchanged_keys = {"a", ""};
  table.unchanged_ranges = {{"a", "z"}};
  table.writes = {{.key = "k", .value = "v"}, {.key = "n", .amount = -5}};
  wire::TableList list;
  list.tables.push_back({"t", {IndexKind::kHash, Partitioning::kByPrefix, 4}});
  return {std::string(wire::encode(commit).view()), std::string(wire::encode(list).view()),
          std::string(wire::encode(wire::WalkPage{{{"k", "v"}}, "next"}).view())};
}

// A node reads the bytes as calls, and a client as replies.
bool run_calls(std::string_view bytes) {
  struct Nobody final : CallOwner {
    void on_replies(std::span<Call* const> /*calls*/) override {}
  } owner;
  std::vector<std::string_view> items;
  wire::split_batch(bytes, wire::kMaxBatchCalls, items);
  for (const std::string_view item : items) {
    wire::Reply reply;
    wire::DecodedCall call;
    std::vector<std::string_view> args;
    wire::decode_reply(item, reply);
    wire::decode_call(item, call, args);
  }
  CallBatch batch;
  batch.bytes().put_raw(bytes);
  if (!batch.parse_batch(owner, Instant(std::chrono::hours(1))).ok()) return false;
  for (const Call& call : batch.calls()) {
    expect(call.error || (call.kind <= CallKind::kReleaseSnapshot &&
                          call.procedure.size() <= kMaxNameBytes && call.deadline > call.arrived &&
                          raw(call.home.value_or(PartitionId{})) < kMaxPartitions),
           "a call that is let through is within the limits");
  }
  return true;
}

std::string call_seed() {
  Buffer body;
  Buffer batch;
  wire::append_call_body(body, "tactus.put", std::array<std::string_view, 3>{"t", "", "value"});
  wire::append_to_batch(
      batch, {.id = 1, .home = 3, .timeout_ms = 50, .identity = {7, 1, 2, true, 9}}, body.view());
  wire::append_to_batch(batch, {.id = 2, .kind = wire::CallKind::kReleaseSnapshot, .snapshot = 5},
                        "");
  return std::string(batch.view());
}

std::string with_mended_checksums(std::string_view backup) {
  std::string mended(backup);
  Reader in(mended);
  in.take(kBackupHeader.size());
  for (uint64_t checksum = 0; !in.empty();) {
    const char* const block = in.rest().data();
    in.take(1);
    in.take(in.fixed<uint32_t>());
    const char* const stored = in.take(sizeof checksum).data();
    if (!in.ok()) break;
    checksum = XXH3_64bits_withSeed(block, stored - block, checksum);
    write_fixed(mended.data() + (stored - mended.data()), checksum);
  }
  return mended;
}

bool run_backup(std::string_view bytes) {
  const FileDescriptor file(memfd_create("backup", MFD_CLOEXEC));
  const std::string mended = with_mended_checksums(bytes);
  expect(write(file.get(), mended.data(), mended.size()) == std::ssize(mended), "it can be stored");
  cli::BackupTotals seen;
  const Result<cli::BackupTotals> totals =
      cli::read_backup(file, "backup",
                       {[&](std::string_view /*name*/, const TableOptions& /*options*/) {
                          ++seen.tables;
                          return Result<void>();
                        },
                        [&](std::span<const cli::BackupRow> rows) {
                          expect(seen.tables > 0, "rows follow their table");
                          seen.rows += rows.size();
                          return Result<void>();
                        }});
  expect(totals.ok() ? totals->tables == seen.tables && totals->rows == seen.rows
                     : totals.error().code == ErrorCode::kCorrupt,
         "a backup is whole, or is called damaged");
  return totals.ok();
}

std::string backup_seed() {
  Buffer file(kBackupHeader);
  const auto add_block = [&](uint8_t kind, std::string_view payload) {
    file.put_fixed(kind);
    file.put_fixed(static_cast<uint32_t>(payload.size()));
    file.put_raw(payload);
    file.put_fixed(uint64_t{0});
  };
  add_block(1, {"\1t\0\1\4\0\0\0", 8});
  add_block(2, {"\3key\5value\0\0", 12});
  Buffer end;
  end.put_fixed(cli::BackupTotals{.epoch = 9, .tables = 1, .rows = 2});
  add_block(3, end.view());
  return std::string(file.view());
}

constexpr std::string_view kSettings = R"(fabric = "tcp"
memory_limit = "1.5 GiB"
lease = "250us"
workers = 2
plugins = ["a", "../b"]
credentials = "d.pem"
revoked_credentials = ["0A:1b"]
[[coordinator]]
address = "a.example:1"
data_dir = "c"
[[node]]
id = 1
address = "[::1]:2"
fabric_address = "127.0.0.1:3"
data_dir = "n"
)";

std::string as_utf16(std::string_view ascii) {
  std::string wide = "\xff\xfe";
  for (const char letter : ascii) wide += {letter, '\0'};
  return wide;
}

}  // namespace

std::vector<Target> client_targets() {
  return {{"calls", 100000, {call_seed()}, run_calls},
          {"builtins", 50000, builtin_seeds(), run_builtins},
          {"shell", 50000, {R"(put t "a \"b\" \\ \n\xff" é)", R"(scan  t "" "z" 10)"}, run_shell},
          {"settings", 10000, {std::string(kSettings), as_utf16(kSettings)}, run_settings},
          {"backup", 20000, {backup_seed()}, run_backup}};
}

}  // namespace tactus::fuzz
