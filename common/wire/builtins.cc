#include "common/wire/builtins.h"

#include "common/wire/fields.h"
#include "tactus/limits.h"

// Each message has a write() and a read(), side by side, with the field numbers of builtins.proto.
namespace tactus::wire {
namespace {

constexpr size_t kNoLimit = Range().limit;

void write_pair(FieldWriter& out, FieldKey key, std::string_view first, std::string_view second) {
  out.message(key, [&] {
    out.bytes(bytes_field(1), first);
    out.bytes(bytes_field(2), second);
  });
}

// A Row, a KeyRange or an item of a MultiGetRequest.
template <typename Pair>
Pair read_pair(std::string_view bytes) {
  std::string_view first;
  std::string_view second;
  read_fields(bytes, [&](const Field& field) {
    if (field.key == bytes_field(1)) first = field.bytes;
    if (field.key == bytes_field(2)) second = field.bytes;
  });
  return {first, second};
}

void write(FieldWriter& out, const MultiGetRequest& request) {
  for (const Lookup& item : request.items) {
    write_pair(out, bytes_field(1), item.table.name(), item.key);
  }
}

void read(const Field& field, MultiGetRequest& request) {
  if (field.key == bytes_field(1)) request.items.push_back(read_pair<Lookup>(field.bytes));
}

void write(FieldWriter& out, const MultiGetReply& reply) {
  for (const MultiGetReply::Item& item : reply.items) {
    out.message(bytes_field(1), [&] {
      if (item.value) out.present_bytes(bytes_field(1), *item.value);
      out.number(number_field(2), item.table_id);
    });
  }
}

void read(const Field& field, MultiGetReply& reply) {
  if (field.key != bytes_field(1)) return;
  MultiGetReply::Item& item = reply.items.emplace_back();
  read_fields(field.bytes, [&](const Field& inner) {
    if (inner.key == bytes_field(1)) item.value = inner.bytes;
    if (inner.key == number_field(2)) item.table_id = saturate<uint32_t>(inner.number);
  });
}

void write(FieldWriter& out, const ScanRequest& request) {
  out.bytes(bytes_field(1), request.table);
  write_pair(out, bytes_field(2), request.range.from, request.range.to);
  if (request.range.limit != kNoLimit) out.present_number(number_field(3), request.range.limit);
  out.number(number_field(4), request.range.reverse);
}

void read(const Field& field, ScanRequest& request) {
  if (field.key == bytes_field(1)) request.table = field.bytes;
  if (field.key == bytes_field(2)) {
    const auto bounds = read_pair<Range>(field.bytes);
    request.range.from = bounds.from;
    request.range.to = bounds.to;
  }
  if (field.key == number_field(3)) request.range.limit = field.number;
  if (field.key == number_field(4)) request.range.reverse = field.number != 0;
}

void write(FieldWriter& out, const RowPage& page) {
  for (const Row& row : page.rows) write_pair(out, bytes_field(1), row.key, row.value);
  out.number(number_field(2), page.more);
  out.number(number_field(3), page.table_id);
}

void read(const Field& field, RowPage& page) {
  if (field.key == bytes_field(1)) page.rows.push_back(read_pair<Row>(field.bytes));
  if (field.key == number_field(2)) page.more = field.number != 0;
  if (field.key == number_field(3)) page.table_id = saturate<uint32_t>(field.number);
}

void write(FieldWriter& out, const Write& change) {
  out.number(number_field(1), change.kind);
  out.bytes(bytes_field(2), change.key);
  out.bytes(bytes_field(3), change.value);
  out.number(number_field(4), protozero::encode_zigzag64(change.amount));
  out.number(number_field(5), change.offset);
}

void read(const Field& field, Write& change) {
  if (field.key == number_field(1)) change.kind = saturate<WriteKind>(field.number);
  if (field.key == bytes_field(2)) change.key = field.bytes;
  if (field.key == bytes_field(3)) change.value = field.bytes;
  if (field.key == number_field(4)) change.amount = protozero::decode_zigzag64(field.number);
  if (field.key == number_field(5)) change.offset = field.number;
}

void write(FieldWriter& out, const TableCommit& table) {
  out.bytes(bytes_field(1), table.table);
  if (table.table_id) out.present_number(number_field(2), *table.table_id);
  for (const std::string_view key : table.unchanged_keys) out.present_bytes(bytes_field(3), key);
  for (const Range& range : table.unchanged_ranges) {
    write_pair(out, bytes_field(4), range.from, range.to);
  }
  for (const Write& change : table.writes) out.message(bytes_field(5), [&] { write(out, change); });
}

void read(const Field& field, TableCommit& table) {
  if (field.key == bytes_field(1)) table.table = field.bytes;
  if (field.key == number_field(2)) table.table_id = saturate<uint32_t>(field.number);
  if (field.key == bytes_field(3)) table.unchanged_keys.push_back(field.bytes);
  if (field.key == bytes_field(4)) table.unchanged_ranges.push_back(read_pair<Range>(field.bytes));
  if (field.key == bytes_field(5)) {
    Write& change = table.writes.emplace_back();
    read_fields(field.bytes, [&](const Field& inner) { read(inner, change); });
  }
}

void write(FieldWriter& out, const CommitRequest& request) {
  out.number(number_field(1), request.snapshot);
  for (const TableCommit& table : request.tables) {
    out.message(bytes_field(2), [&] { write(out, table); });
  }
}

void read(const Field& field, CommitRequest& request) {
  if (field.key == number_field(1)) request.snapshot = field.number;
  if (field.key == bytes_field(2)) {
    TableCommit& table = request.tables.emplace_back();
    read_fields(field.bytes, [&](const Field& inner) { read(inner, table); });
  }
}

void write(FieldWriter& out, const TableDefinition& table) {
  out.bytes(bytes_field(1), table.name);
  out.number(number_field(2), table.options.index);
  out.number(number_field(3), table.options.partitioning);
  out.number(number_field(4), table.options.prefix_bytes);
}

void read(const Field& field, TableDefinition& table) {
  TableOptions& options = table.options;
  if (field.key == bytes_field(1)) table.name = field.bytes;
  if (field.key == number_field(2)) options.index = saturate<IndexKind>(field.number);
  if (field.key == number_field(3)) options.partitioning = saturate<Partitioning>(field.number);
  if (field.key == number_field(4)) options.prefix_bytes = saturate<uint32_t>(field.number);
}

void write(FieldWriter& out, const TableList& list) {
  for (const TableDefinition& table : list.tables) {
    out.message(bytes_field(1), [&] { write(out, table); });
  }
}

void read(const Field& field, TableList& list) {
  if (field.key != bytes_field(1)) return;
  TableDefinition& table = list.tables.emplace_back();
  read_fields(field.bytes, [&](const Field& inner) { read(inner, table); });
}

void write(FieldWriter& out, const WalkRequest& request) {
  out.bytes(bytes_field(1), request.table);
  out.number(number_field(2), request.partition);
  out.bytes(bytes_field(3), request.resume);
}

void read(const Field& field, WalkRequest& request) {
  if (field.key == bytes_field(1)) request.table = field.bytes;
  if (field.key == number_field(2)) request.partition = saturate<uint32_t>(field.number);
  if (field.key == bytes_field(3)) request.resume = field.bytes;
}

void write(FieldWriter& out, const WalkPage& page) {
  for (const Row& row : page.rows) write_pair(out, bytes_field(1), row.key, row.value);
  out.bytes(bytes_field(2), page.resume);
}

void read(const Field& field, WalkPage& page) {
  if (field.key == bytes_field(1)) page.rows.push_back(read_pair<Row>(field.bytes));
  if (field.key == bytes_field(2)) page.resume = field.bytes;
}

void write(FieldWriter& out, const DigestPage& page) {
  out.number(number_field(1), page.row_count);
  out.bytes(bytes_field(2), page.resume);
  out.fixed64(fixed64_field(3), page.digest);
}

void read(const Field& field, DigestPage& page) {
  if (field.key == number_field(1)) page.row_count = field.number;
  if (field.key == bytes_field(2)) page.resume = field.bytes;
  if (field.key == fixed64_field(3)) page.digest = field.number;
}

void write(FieldWriter& out, const CountPage& page) {
  out.number(number_field(1), page.row_count);
  out.bytes(bytes_field(2), page.resume);
  out.number(number_field(3), page.byte_count);
}

void read(const Field& field, CountPage& page) {
  if (field.key == number_field(1)) page.row_count = field.number;
  if (field.key == bytes_field(2)) page.resume = field.bytes;
  if (field.key == number_field(3)) page.byte_count = field.number;
}

Buffer to_bytes(const auto& message) {
  Buffer bytes;
  FieldWriter out(bytes);
  write(out, message);
  return bytes;
}

bool from_bytes(std::string_view bytes, auto& message) {
  return well_formed(
      [&] { read_fields(bytes, [&](const Field& field) { read(field, message); }); });
}

}  // namespace

Buffer encode(const MultiGetRequest& request) { return to_bytes(request); }
Buffer encode(const MultiGetReply& reply) { return to_bytes(reply); }
Buffer encode(const ScanRequest& request) { return to_bytes(request); }
Buffer encode(const RowPage& page) { return to_bytes(page); }
Buffer encode(const CommitRequest& request) { return to_bytes(request); }
Buffer encode(const TableDefinition& table) { return to_bytes(table); }
Buffer encode(const TableList& list) { return to_bytes(list); }
Buffer encode(const WalkRequest& request) { return to_bytes(request); }
Buffer encode(const WalkPage& page) { return to_bytes(page); }
Buffer encode(const DigestPage& page) { return to_bytes(page); }
Buffer encode(const CountPage& page) { return to_bytes(page); }

bool decode(std::string_view bytes, MultiGetRequest& request) { return from_bytes(bytes, request); }
bool decode(std::string_view bytes, MultiGetReply& reply) { return from_bytes(bytes, reply); }
bool decode(std::string_view bytes, ScanRequest& request) { return from_bytes(bytes, request); }
bool decode(std::string_view bytes, RowPage& page) { return from_bytes(bytes, page); }
bool decode(std::string_view bytes, CommitRequest& request) { return from_bytes(bytes, request); }
bool decode(std::string_view bytes, TableDefinition& table) { return from_bytes(bytes, table); }
bool decode(std::string_view bytes, TableList& list) { return from_bytes(bytes, list); }
bool decode(std::string_view bytes, WalkRequest& request) { return from_bytes(bytes, request); }
bool decode(std::string_view bytes, WalkPage& page) { return from_bytes(bytes, page); }
bool decode(std::string_view bytes, DigestPage& page) { return from_bytes(bytes, page); }
bool decode(std::string_view bytes, CountPage& page) { return from_bytes(bytes, page); }

std::string key_after(std::string_view key) {
  std::string after(key);
  if (after.size() < kMaxKeyBytes) return after + '\0';
  while (!after.empty() && after.back() == '\xff') after.pop_back();
  if (!after.empty()) after.back() = static_cast<char>(after.back() + 1);
  return after;
}

bool continue_after(Range& range, std::string_view last, std::string& storage) {
  storage = range.reverse ? std::string(last) : key_after(last);
  (range.reverse ? range.to : range.from) = storage;
  return !storage.empty() && (range.to.empty() || range.from < range.to);
}

}  // namespace tactus::wire
