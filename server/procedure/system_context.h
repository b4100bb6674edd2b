// What built-in procedures may do beyond a user's.
#pragma once

#include <string>
#include <vector>

#include "common/ids.h"
#include "tactus/procedure.h"

namespace tactus {

class Chaos;

struct TableDescription {
  std::string name;
  TableId id{};  // Differs between a dropped table and a later one of its name.
  TableOptions options;
};

// One page of a scan.
struct RangePage {
  std::span<const Entry> rows;
  bool full = false;  // The rows ended for lack of room, so more may follow.
};

// One page of a walk over a partition.
struct WalkPage {
  std::span<const Entry> rows;
  std::string_view resume;  // Passed to the next walk(), on the same node; empty at the end.
};

// Every Context that a node passes to a procedure is one of these.
class SystemContext : public Context {
 public:
  static SystemContext& of(Context& context) { return static_cast<SystemContext&>(context); }

  // The catalogue is transactional, like any table. create_table() checks the name and the options.
  virtual Result<void> create_table(std::string_view name, const TableOptions& options) = 0;
  virtual Result<void> drop_table(std::string_view name) = 0;
  virtual std::vector<TableDescription> tables() = 0;
  virtual TableDescription describe(const Table& table) = 0;

  virtual unsigned partition_count() const = 0;

  // Reads the row, and says whether no epoch after `snapshot` wrote or deleted it.
  virtual bool unchanged_since(const Table& table, std::string_view key, Epoch snapshot) = 0;

  // Reads the whole range, and says whether it holds the rows that it held at `snapshot`.
  virtual bool unchanged_since(const Table& table, const Range& range, Epoch snapshot) = 0;

  // Whether every node still keeps the snapshot. An answer of unchanged_since() can be trusted only
  // if this is still true after it has returned.
  virtual bool snapshot_is_kept(Epoch snapshot) const = 0;

  // As scan(), but ends after the row that brings it to about `max_bytes`.
  virtual RangePage scan_page(const Table& table, const Range& range, size_t max_bytes) = 0;

  // Only at a snapshot: the rows of this node's own copy of a partition, in any order, about
  // `max_bytes` at a time, for either kind of index. Fails the call if the node has no complete
  // copy.
  virtual WalkPage walk(const Table& table, PartitionId partition, std::string_view resume,
                        size_t max_bytes) = 0;

  // Null except in a simulation.
  virtual Chaos* chaos() const { return nullptr; }

 protected:
  ~SystemContext() = default;
};

}  // namespace tactus
