// The node's side of a Context: it checks a procedure's input and turns it into reads and buffered
// writes. Built-in procedures use it directly, and others through a PluginContext.
#pragma once

#include <bit>

#include "common/privilege.h"
#include "server/catalogue/catalogue_cache.h"
#include "server/procedure/procedure_registry.h"
#include "server/procedure/system_context.h"
#include "server/protocol/protocol.h"
#include "server/txn/scan.h"

namespace tactus {

// Belongs to one fiber, and is reused.
class ProcedureContext final : public SystemContext, public Declaration {
 public:
  ProcedureContext(Txn& txn, Protocol& protocol, CatalogueCache& catalogue,
                   const ProcedureRegistry& procedures)
      : txn_(txn), protocol_(protocol), catalogue_(catalogue), procedures_(procedures) {}

  // Runs a procedure as the whole of the transaction. After an error its writes are still buffered.
  // The result may lie in `reply`, which saves copying it there.
  Outcome run(const Routine& routine, Args args, bool read_only, Privilege privilege,
              std::string& reply);

  // Adds the rows that the procedure declares. A declaration is only a hint, so its errors are
  // ignored.
  void declare(const Routine& routine, Args args);
  void reads(const Table& table, std::string_view key) override { access_to(table, key); }
  void writes(const Table& table, std::string_view key) override {
    access_to(table, key).intends_write = true;
  }

  // For a caller that runs the procedure, or its declaration, itself.
  void begin_run(bool read_only, Privilege privilege, std::string& reply) {
    reset(read_only || privilege == Privilege::kReadOnly);
    reply_ = &reply;
    privilege_ = privilege;
  }
  void begin_declaration() { reset(/*read_only=*/false); }

  // Lets the worker seal epochs and serve peers, and ends a run that is past its deadline or is
  // doomed.
  void yield_point();

  // Reads the row's latest version, whatever the run's snapshot, and has it validated.
  std::optional<std::string_view> read_latest(Access& access);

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
  std::span<char> allocate(size_t size) override { return {txn_.allocate(size), size}; }
  Outcome commit(std::string_view result) override;

  Result<void> create_table(std::string_view name, const TableOptions& options) override;
  Result<void> drop_table(std::string_view name) override;
  std::vector<TableDescription> tables() override;
  TableDescription describe(const Table& table) override;
  unsigned partition_count() const override { return txn_.worker.view.partition_count(); }
  bool unchanged_since(const Table& table, std::string_view key, Epoch snapshot) override;
  bool unchanged_since(const Table& table, const Range& range, Epoch snapshot) override;
  bool snapshot_is_kept(Epoch snapshot) const override {
    return txn_.worker.versions.is_readable(snapshot);
  }
  RangePage scan_page(const Table& table, const Range& range, size_t max_bytes) override;
  WalkPage walk(const Table& table, PartitionId partition, std::string_view resume,
                size_t max_bytes) override;
  Chaos* chaos() const override { return txn_.worker.chaos; }

  // Ends the run, through the procedure, with this error.
  [[noreturn]] void stop(Error error) { txn_.stop(std::move(error)); }

 private:
  static constexpr uint64_t kStepsPerYield = 512;

  Outcome run_nested(Outcome (*run)(const void*), const void* body) override;

  void reset(bool read_only) {
    head_ = nullptr;
    reply_ = nullptr;
    read_only_ = read_only;
    has_additions_ = false;
    depth_ = 1;
    steps_ = 0;
  }
  void require(Privilege needed, std::string_view action);
  void count_step() {
    if ((++steps_ & yield_mask_) == 0) yield_point();
  }
  template <typename... Values>
  [[noreturn]] void stop(ErrorCode code, fmt::format_string<Values...> format, Values&&... values) {
    txn_.stop({code, fmt::format(format, std::forward<Values>(values)...)});
  }

  [[gnu::always_inline]] ResolvedTable resolve(const Table& table) {
    const bool cacheable = head_ != nullptr && !head_->written();
    const ResolvedTable* const cached = cacheable ? catalogue_.find(head_->seen, table) : nullptr;
    return cached != nullptr ? *cached : look_up(table);
  }
  ResolvedTable look_up(const Table& table);
  ResolvedTable resolve_ordered(const Table& table, const Range& range);
  ResolvedTable prepare_scan(const Table& table, const Range& range);
  Access& catalogue_row(std::string_view name);
  void change_catalogue(Access& row, const Change& change, uint32_t serial);
  Access& access_to(const Table& table, std::string_view key);
  Access& access_in(const ResolvedTable& info, std::string_view key);
  PartitionId partition_for(const TableOptions& table, HashedKey key);
  std::optional<std::string_view> value_of(Access& access);
  void write(Access& access, Change::Kind kind, std::string_view value = {}, int64_t amount = 0);
  void write_value(Access& access, std::string_view value);
  void add_now(Access& access, std::optional<std::string_view> value, int64_t amount);

  Txn& txn_;
  Protocol& protocol_;
  CatalogueCache& catalogue_;
  const ProcedureRegistry& procedures_;
  const Access* head_ = nullptr;  // The catalogue's head, once the run has read it.
  std::string* reply_ = nullptr;  // Where commit() may put the result; null once it has.
  Privilege privilege_ = Privilege::kReadOnly;
  bool read_only_ = false;
  bool has_additions_ = false;
  size_t depth_ = 0;
  uint64_t steps_ = 0;
  const uint64_t yield_mask_ =
      std::bit_floor(shrinkable(txn_.worker.chaos, "procedure.steps_per_yield", kStepsPerYield)) -
      1;

  // The last prefix whose partition was computed. A transaction's keys mostly share their prefix.
  struct {
    std::array<char, 16> bytes{};
    size_t size = 0;
    PartitionId partition{};
  } last_prefix_;
};

}  // namespace tactus
