#include "server/node/calls/plugin_context.h"

#include "server/procedure/input_check.h"
#include "server/txn/locking.h"

namespace tactus {
namespace {

// The caller of a procedure that has crashed gets its error once the coordinator has disabled the
// procedure, so that its next call does not crash another node; but it waits no longer than this.
constexpr Duration kLongestReportWait = std::chrono::milliseconds(250);
constexpr Duration kReportPoll = std::chrono::milliseconds(2);

// Returns to the plugin's side of the boundary, whether the node's code returns or throws.
class Visit {
 public:
  explicit Visit(PluginBoundary& boundary) : boundary_(boundary) {}
  Visit(const Visit&) = delete;
  Visit& operator=(const Visit&) = delete;
  [[gnu::always_inline]] ~Visit() { boundary_.leave_node(); }

 private:
  PluginBoundary& boundary_;
};

}  // namespace

PluginContext::PluginContext(Txn& txn, ProcedureContext& node, const ProcedureRegistry& procedures,
                             Dispatcher& dispatcher)
    : txn_(txn),
      node_(node),
      procedures_(procedures),
      dispatcher_(dispatcher),
      boundary_(dispatcher.handoff(), [&txn] { release_locks(txn); }) {}

template <typename Step>
[[gnu::always_inline]] inline auto PluginContext::in_node(Step step) {
  const bool interrupted = boundary_.enter_node();
  const Visit visit(boundary_);
  if (interrupted) [[unlikely]]
    on_interrupted();
  return step();
}

template <typename Code>
Outcome PluginContext::in_plugin(const Routine& routine, Code code) {
  if (boundary_.stack().top == nullptr) [[unlikely]]
    boundary_.set_stack(txn_.worker.scheduler.stack());
  Outcome outcome = std::string_view();
  bool returned = false;
  try {
    returned = boundary_.run(routine, [&] {
      outcome = input::guarded<Stopped, Cancelled>(*this, code);
      if (outcome.ok()) touch(*outcome);
    });
  } catch (const Stopped&) {
    leave_if_view_ended();
    if (boundary_.routine() != nullptr) throw;
    return *txn_.failure;
  }
  if (!returned) stop_for_crash(routine);
  leave_if_view_ended();
  return outcome;
}

// The worker has waited long for this procedure, or has gone on without it.
void PluginContext::on_interrupted() {
  if (!outlived_view() && !txn_.failure) return node_.yield_point();
  // The exception that ended the run is on its way out of the procedure, unless that swallows it.
  const Instant now = dispatcher_.polled_at();
  ended_at_ = std::min(ended_at_, now);
  if (now - ended_at_ > dispatcher_.time_limit())
    boundary_.abandon({PluginFault::Kind::kIgnoredEnd});
  leave_if_view_ended();
  boundary_.interrupt();
  txn_.worker.scheduler.yield();
}

void PluginContext::stop_for_crash(const Routine& routine) {
  DisabledRoutines& disabled = dispatcher_.disabled();
  Error error = disabled.note_crash(routine, boundary_.fault());
  leave_if_view_ended();
  reach(chaos_, "procedure.crashed");
  Scheduler& scheduler = txn_.worker.scheduler;
  const Instant until = std::min(scheduler.now() + kLongestReportWait, txn_.mode.deadline);
  while (scheduler.now() < until && disabled.unreported().contains(routine.name))
    scheduler.sleep(kReportPoll);
  // A run that has lost a conflict must still end as one, and the next then finds it disabled.
  if (txn_.failure && txn_.failure->code != ErrorCode::kConflict) txn_.failure.reset();
  txn_.stop(std::move(error));
}

Outcome PluginContext::run(const Routine& routine, Args args, bool read_only, Privilege privilege,
                           std::string& reply) {
  if (dispatcher_.is_disabled(routine)) [[unlikely]]
    return dispatcher_.disabled().error_for(routine);
  node_.begin_run(read_only, privilege, reply);
  ended_at_ = kNever;
  try {
    Outcome outcome = in_plugin(routine, [&] { return routine.body(*this, args); });
    if (!txn_.failure) return outcome;
  } catch (const Stopped&) {  // NOLINT(bugprone-empty-catch): the failure says why.
  }
  return *txn_.failure;
}

void PluginContext::declare(const Routine& routine, Args args) {
  if (routine.builtin) return node_.declare(routine, args);
  if (dispatcher_.is_disabled(routine)) return;
  node_.begin_declaration();
  ended_at_ = kNever;
  try {
    (void)in_plugin(routine, [&] {
      routine.options.declare(*this, args);
      return Outcome(std::string_view());
    });
  } catch (const Stopped&) {  // NOLINT(bugprone-empty-catch): the failure says why.
  }
  if (txn_.lacks_memory()) throw Stopped{};
  txn_.failure.reset();
}

Outcome PluginContext::call(std::string_view procedure, Args args) {
  const Routine* const routine = procedures_.find(procedure);
  if (routine != nullptr && routine->builtin) std::ranges::for_each(args, touch);
  return in_node([&] {
    if (routine == nullptr || routine->body == nullptr)
      txn_.stop(input::unknown_procedure(procedure));
    if (dispatcher_.is_disabled(*routine)) txn_.stop(dispatcher_.disabled().error_for(*routine));
    if (routine->builtin) return node_.nested([&] { return routine->body(node_, args); });
    return node_.nested(
        [&] { return in_plugin(*routine, [&] { return routine->body(*this, args); }); });
  });
}

Outcome PluginContext::run_nested(Outcome (*run)(const void*), const void* body) {
  return in_node([&] {
    return node_.nested([&] { return in_plugin(*boundary_.routine(), [&] { return run(body); }); });
  });
}

void PluginContext::reads(const Table& table, std::string_view key) {
  touch(key);
  in_node([&] { node_.reads(table, key); });
}

void PluginContext::writes(const Table& table, std::string_view key) {
  touch(key);
  in_node([&] { node_.writes(table, key); });
}

std::optional<std::string_view> PluginContext::get(const Table& table, std::string_view key) {
  touch(key);
  return in_node([&] { return node_.get(table, key); });
}

void PluginContext::get_many(std::span<Lookup> lookups) {
  for (const Lookup& lookup : lookups) touch(lookup.key);
  in_node([&] { node_.get_many(lookups); });
}

std::span<const Entry> PluginContext::scan(const Table& table, const Range& range) {
  touch(range.from);
  touch(range.to);
  return in_node([&] { return node_.scan(table, range); });
}

void PluginContext::put(const Table& table, std::string_view key, std::string_view value) {
  touch(key);
  touch(value);
  in_node([&] { node_.put(table, key, value); });
}

bool PluginContext::insert(const Table& table, std::string_view key, std::string_view value) {
  touch(key);
  touch(value);
  return in_node([&] { return node_.insert(table, key, value); });
}

bool PluginContext::update(const Table& table, std::string_view key, size_t offset,
                           std::string_view bytes) {
  touch(key);
  touch(bytes);
  return in_node([&] { return node_.update(table, key, offset, bytes); });
}

void PluginContext::erase(const Table& table, std::string_view key) {
  touch(key);
  in_node([&] { node_.erase(table, key); });
}

void PluginContext::add(const Table& table, std::string_view key, int64_t amount) {
  touch(key);
  in_node([&] { node_.add(table, key, amount); });
}

void PluginContext::end_piece() {
  in_node([&] { node_.end_piece(); });
}

std::span<char> PluginContext::allocate(size_t size) {
  return in_node([&] { return node_.allocate(size); });
}

Outcome PluginContext::commit(std::string_view result) {
  touch(result);
  return in_node([&] { return node_.commit(result); });
}

Result<void> PluginContext::create_table(std::string_view name, const TableOptions& options) {
  return in_node([&] { return node_.create_table(name, options); });
}

Result<void> PluginContext::drop_table(std::string_view name) {
  return in_node([&] { return node_.drop_table(name); });
}

std::vector<TableDescription> PluginContext::tables() {
  return in_node([&] { return node_.tables(); });
}

TableDescription PluginContext::describe(const Table& table) {
  return in_node([&] { return node_.describe(table); });
}

bool PluginContext::unchanged_since(const Table& table, std::string_view key, Epoch snapshot) {
  return in_node([&] { return node_.unchanged_since(table, key, snapshot); });
}

bool PluginContext::unchanged_since(const Table& table, const Range& range, Epoch snapshot) {
  return in_node([&] { return node_.unchanged_since(table, range, snapshot); });
}

RangePage PluginContext::scan_page(const Table& table, const Range& range, size_t max_bytes) {
  return in_node([&] { return node_.scan_page(table, range, max_bytes); });
}

WalkPage PluginContext::walk(const Table& table, PartitionId partition, std::string_view resume,
                             size_t max_bytes) {
  return in_node([&] { return node_.walk(table, partition, resume, max_bytes); });
}

}  // namespace tactus
