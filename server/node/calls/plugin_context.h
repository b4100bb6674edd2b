// The Context that users' procedures get.
#pragma once

#include "server/node/calls/dispatcher.h"
#include "server/node/calls/plugin_boundary.h"
#include "server/node/calls/procedure_context.h"

namespace tactus {

// Passes each use across a PluginBoundary to the ProcedureContext. It refuses to run a disabled
// procedure, and disables one that crashes. Belongs to one fiber.
class PluginContext final : public SystemContext, private Declaration {
 public:
  PluginContext(Txn& txn, ProcedureContext& node, const ProcedureRegistry& procedures,
                Dispatcher& dispatcher);

  // As in ProcedureContext.
  Outcome run(const Routine& routine, Args args, bool read_only, Privilege privilege,
              std::string& reply);
  void declare(const Routine& routine, Args args);

  // If so, Cancelled has been thrown, the run's locks are released, and its worker is gone.
  bool outlived_view() const { return boundary_.outlived_view(); }

  // Ends the running procedure as a signal would. A simulation, which has no signals, calls it.
  [[noreturn]] void crash(PluginFault fault) { boundary_.abandon(fault); }

  std::optional<std::string_view> get(const Table& table, std::string_view key) override;
  void get_many(std::span<Lookup> lookups) override;
  std::span<const Entry> scan(const Table& table, const Range& range) override;
  void put(const Table& table, std::string_view key, std::string_view value) override;
  bool insert(const Table& table, std::string_view key, std::string_view value) override;
  bool update(const Table& table, std::string_view key, size_t offset,
              std::string_view bytes) override;
  void erase(const Table& table, std::string_view key) override;
  void add(const Table& table, std::string_view key, int64_t amount) override;
  Outcome call(std::string_view procedure, Args args) override;
  void end_piece() override;
  std::span<char> allocate(size_t size) override;
  Outcome commit(std::string_view result) override;

  Result<void> create_table(std::string_view name, const TableOptions& options) override;
  Result<void> drop_table(std::string_view name) override;
  std::vector<TableDescription> tables() override;
  TableDescription describe(const Table& table) override;
  unsigned partition_count() const override { return partition_count_; }
  bool unchanged_since(const Table& table, std::string_view key, Epoch snapshot) override;
  bool unchanged_since(const Table& table, const Range& range, Epoch snapshot) override;
  bool snapshot_is_kept(Epoch snapshot) const override { return versions_.is_readable(snapshot); }
  RangePage scan_page(const Table& table, const Range& range, size_t max_bytes) override;
  WalkPage walk(const Table& table, PartitionId partition, std::string_view resume,
                size_t max_bytes) override;
  Chaos* chaos() const override { return chaos_; }

 private:
  Outcome run_nested(Outcome (*run)(const void*), const void* body) override;
  void reads(const Table& table, std::string_view key) override;
  void writes(const Table& table, std::string_view key) override;

  template <typename Step>
  auto in_node(Step step);
  template <typename Code>
  Outcome in_plugin(const Routine& routine, Code code);
  void on_interrupted();
  [[noreturn]] void stop_for_crash(const Routine& routine);
  void leave_if_view_ended() const {
    if (outlived_view()) throw Cancelled{};
  }

  Txn& txn_;
  ProcedureContext& node_;
  const ProcedureRegistry& procedures_;
  Dispatcher& dispatcher_;
  PluginBoundary boundary_;
  Instant ended_at_ = kNever;  // When it was noticed that the run goes on after its end.

  // These are read with no crossing, and outlive the view.
  const VersionStore& versions_ = txn_.worker.versions;
  Chaos* const chaos_ = txn_.worker.chaos;
  const unsigned partition_count_ = node_.partition_count();
};

}  // namespace tactus
