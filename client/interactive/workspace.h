// A transaction's view of the data: stored rows, fetched as its level says, under its own writes.
#pragma once

#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "client/interactive/caller.h"
#include "client/interactive/read_set.h"
#include "client/interactive/write_buffer.h"
#include "tactus/transaction.h"

namespace tactus {

class Workspace {
 public:
  Workspace(Caller& caller, const TransactionOptions& options)
      : caller_(caller), options_(options), reads_(options.isolation) {}

  // Opens the transaction's snapshot, unless it is open. If this is not called, the first read does
  // it.
  Result<void> take_snapshot();

  Result<std::vector<std::optional<std::string>>> get(std::span<const Lookup> lookups);
  Result<void> scan(const Table& table, const Range& range, const RowVisitor& visit);
  Result<void> write(const Table& table, std::string_view key, BufferedChange change);

  WriteBuffer& writes() { return writes_; }

  // Commits, and returns the epoch that the writes took effect in, or that was read if there were
  // none.
  Result<uint64_t> commit();

 private:
  class Scan;

  // One read, of any number of pages. At read committed it starts with no snapshot, since most
  // reads fit one page, and starts again with one of its own if it does not.
  struct Reading {
    std::unique_ptr<SnapshotLease> own_snapshot;
    uint64_t epoch = 0;
  };

  Result<Reading> start_reading();
  Result<void> open_own_snapshot(Reading& reading);
  Reply read_page(const Reading& reading, std::string_view procedure, const Buffer& request,
                  const Home& home);
  Result<std::vector<std::optional<std::string>>> fetch(std::span<const Lookup> lookups);

  Caller& caller_;
  TransactionOptions options_;
  std::unique_ptr<SnapshotLease> snapshot_;
  uint64_t last_read_epoch_ = 0;
  ReadSet reads_;
  WriteBuffer writes_;
};

}  // namespace tactus
