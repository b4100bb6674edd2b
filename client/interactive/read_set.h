// What an interactive transaction has read, and so what its commit must validate.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <utility>

#include "client/interactive/write_buffer.h"
#include "tactus/transaction.h"

namespace tactus {

// The reads of a nested transaction stay even if it aborts: its parent may have acted on them.
class ReadSet {
 public:
  explicit ReadSet(Isolation level) : level_(level) {}

  void note_table(std::string_view table, uint32_t id);
  void note_get(std::string_view table, std::string_view key,
                std::optional<std::string_view> value);
  void note_scanned_row(std::string_view table, std::string_view key);
  void note_range(std::string_view table, std::string_view from, std::string_view to);

  // What an earlier get found, if reading again would find the same; otherwise null.
  const std::optional<std::string>* remembered(std::string_view table, std::string_view key) const;

  // Builds the request that commits `writes` at this isolation level. It refers to the bytes of
  // `writes` and of this object.
  wire::CommitRequest commit_request(const WriteBuffer& writes, uint64_t snapshot) const;

 private:
  struct TableReads {
    std::optional<uint32_t> id;
    std::set<std::string, std::less<>> keys;
    std::set<std::pair<std::string, std::string>> ranges;
    std::map<std::string, std::optional<std::string>, std::less<>> values;

    bool covers(const std::string& key) const;
  };

  bool tracks() const { return level_ < Isolation::kReadCommitted; }
  TableReads& reads_of(std::string_view table);
  void require_written_rows_unchanged(const WriteBuffer::Rows& rows,
                                      wire::TableCommit& commit) const;

  Isolation level_;
  std::map<std::string, TableReads, std::less<>> tables_;
  size_t remembered_bytes_ = 0;
};

}  // namespace tactus
