// The messages of proto/tactus/v1/builtins.proto, which documents their fields. What is decoded
// refers to the bytes that it came from. Each decode() fills a message that is still empty, and
// returns false if the bytes are malformed.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/bytes.h"
#include "tactus/table.h"

namespace tactus::wire {

inline constexpr std::string_view kBuiltinPrefix = "tactus.";
inline constexpr std::string_view kGet = "tactus.get";
inline constexpr std::string_view kPut = "tactus.put";
inline constexpr std::string_view kDelete = "tactus.delete";
inline constexpr std::string_view kAdd = "tactus.add";
inline constexpr std::string_view kMultiGet = "tactus.multi_get";
inline constexpr std::string_view kScan = "tactus.scan";
inline constexpr std::string_view kCommit = "tactus.commit";
inline constexpr std::string_view kCreateTable = "tactus.create_table";
inline constexpr std::string_view kDropTable = "tactus.drop_table";
inline constexpr std::string_view kListTables = "tactus.list_tables";
inline constexpr std::string_view kWalk = "tactus.walk";
inline constexpr std::string_view kDigest = "tactus.digest";
inline constexpr std::string_view kCount = "tactus.count";

inline constexpr char kPresent = '=';  // Starts the result of kGet if the row exists.
inline constexpr size_t kPageBytes = size_t{1} << 20;

struct Row {
  std::string_view key;
  std::string_view value;
};

struct MultiGetRequest {
  std::vector<Lookup> items;  // Their values are not sent.
};

struct MultiGetReply {
  struct Item {
    std::optional<std::string_view> value;
    uint32_t table_id = 0;
  };
  std::vector<Item> items;
};

struct ScanRequest {
  std::string_view table;
  Range range;
};

struct RowPage {
  std::vector<Row> rows;
  bool more = false;
  uint32_t table_id = 0;
};

enum class WriteKind : uint8_t { kPut = 0, kDelete = 1, kAdd = 2, kInsert = 3, kUpdate = 4 };

struct Write {
  WriteKind kind = WriteKind::kPut;
  std::string_view key;
  std::string_view value;
  int64_t amount = 0;
  uint64_t offset = 0;
};

struct TableCommit {
  std::string_view table;
  std::optional<uint32_t> table_id;
  std::vector<std::string_view> unchanged_keys;
  std::vector<Range> unchanged_ranges;
  std::vector<Write> writes;
};

struct CommitRequest {
  uint64_t snapshot = 0;
  std::vector<TableCommit> tables;
};

struct TableDefinition {
  std::string_view name;
  TableOptions options;
};

struct TableList {
  std::vector<TableDefinition> tables;
};

struct WalkRequest {
  std::string_view table;
  uint32_t partition = 0;
  std::string_view resume;
};

struct WalkPage {
  std::vector<Row> rows;
  std::string_view resume;
};

struct DigestPage {
  uint64_t row_count = 0;
  std::string_view resume;
  uint64_t digest = 0;
};

struct CountPage {
  uint64_t row_count = 0;
  std::string_view resume;
  uint64_t byte_count = 0;
};

Buffer encode(const MultiGetRequest& request);
Buffer encode(const MultiGetReply& reply);
Buffer encode(const ScanRequest& request);
Buffer encode(const RowPage& page);
Buffer encode(const CommitRequest& request);
Buffer encode(const TableDefinition& table);
Buffer encode(const TableList& list);
Buffer encode(const WalkRequest& request);
Buffer encode(const WalkPage& page);
Buffer encode(const DigestPage& page);
Buffer encode(const CountPage& page);

bool decode(std::string_view bytes, MultiGetRequest& request);
bool decode(std::string_view bytes, MultiGetReply& reply);
bool decode(std::string_view bytes, ScanRequest& request);
bool decode(std::string_view bytes, RowPage& page);
bool decode(std::string_view bytes, CommitRequest& request);
bool decode(std::string_view bytes, TableDefinition& table);
bool decode(std::string_view bytes, TableList& list);
bool decode(std::string_view bytes, WalkRequest& request);
bool decode(std::string_view bytes, WalkPage& page);
bool decode(std::string_view bytes, DigestPage& page);
bool decode(std::string_view bytes, CountPage& page);

// The least possible key above `key`; empty if there is none.
std::string key_after(std::string_view key);

// Narrows `range` to the keys that follow `last` in its direction, keeping the new bound in
// `storage`. Returns false if there can be none.
bool continue_after(Range& range, std::string_view last, std::string& storage);

}  // namespace tactus::wire
