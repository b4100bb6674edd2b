#include "tactus/sandbox.h"

#include "common/log.h"
#include "server/procedure/input_check.h"
#include "server/procedure/sandbox/sandbox_context.h"
#include "server/procedure/table_check.h"

namespace tactus {
namespace {

using enum ErrorCode;

class OnlyWorker final : public JobHost {
 public:
  std::chrono::nanoseconds now() const override {
    return std::chrono::steady_clock::now().time_since_epoch();
  }
  bool owns(const TableOptions& /*table*/, std::string_view /*key*/) const override { return true; }
};

// Runs the procedure's declaration and ignores what it names. A declaration changes no result, but
// a node runs it, so a crash in it should show in a sandbox too.
void rehearse_declaration(const Routine& routine, Args args) {
  struct Ignored final : Declaration {
    void reads(const Table& /*table*/, std::string_view /*key*/) override {}
    void writes(const Table& /*table*/, std::string_view /*key*/) override {}
  } rows;
  try {
    if (routine.options.declare != nullptr) routine.options.declare(rows, args);
  } catch (...) {  // NOLINT(bugprone-empty-catch): a node then goes on without the hint.
  }
}

// Runs a job to its end, one call at a time whatever the job's window.
Result<std::string> run_job(Sandbox& sandbox, JobFactory factory, Args args) {
  const OnlyWorker host;
  try {
    TACTUS_TRY_ASSIGN(const std::unique_ptr<Job> job, factory(host, args));
    if (!job) return Error{kAborted, "the job's factory made no job"};
    for (JobCall call; job->next(call); call = {}) {
      const std::chrono::nanoseconds issued = host.now();
      const Result<std::string> result = sandbox.call(call.procedure, call.args);
      job->on_reply({.tag = call.tag,
                     .error = result.ok() ? nullptr : &result.error(),
                     .value = result.ok() ? std::string_view(*result) : std::string_view(),
                     .latency = host.now() - issued});
    }
    Result<std::string> result = job->finish();
    if (!result.ok() || result->size() <= kMaxResultBytes) return result;
    return input::too_large("the job's result", result->size(), kMaxResultBytes);
  } catch (const std::exception& thrown) {
    return Error{kAborted, fmt::format("the job threw: {}", thrown.what())};
  } catch (...) {
    return Error{kAborted, "the job threw something that is not a std::exception"};
  }
}

}  // namespace

struct Sandbox::Parts {
  ProcedureRegistry procedures;
  SandboxTables tables;
};

Sandbox::Sandbox() : parts_(std::make_unique<Parts>()) {}
Sandbox::Sandbox(Sandbox&& other) noexcept = default;
Sandbox& Sandbox::operator=(Sandbox&& other) noexcept = default;
Sandbox::~Sandbox() = default;

Result<void> Sandbox::load(const std::string& plugin) {
  return parts_->procedures.load(plugin, PluginImage::kMapped);
}

Registry& Sandbox::registry() { return parts_->procedures; }

Result<void> Sandbox::create_table(std::string_view name, const TableOptions& options) {
  TACTUS_TRY(check_table(name, options));
  if (parts_->tables.emplace(name, SandboxTable{options}).second) return {};
  return Error{kInvalidArgument, fmt::format("table {} already exists", quote(name))};
}

Result<std::string> Sandbox::call(std::string_view procedure, Args args) {
  TACTUS_TRY_ASSIGN(const Routine* const routine, find_in_sandbox(parts_->procedures, procedure));
  if (routine->job != nullptr) return run_job(*this, routine->job, args);
  rehearse_declaration(*routine, args);
  SandboxContext txn(parts_->tables, parts_->procedures,
                     routine->options.isolation == ProcedureIsolation::kReadOnly);
  return txn.run([&] { return routine->body(txn, args); });
}

Result<void> Sandbox::run(const std::function<void(Context&)>& body) {
  SandboxContext txn(parts_->tables, parts_->procedures, /*read_only=*/false);
  TACTUS_TRY(txn.run([&] {
    body(txn);
    return txn.commit({});
  }));
  return {};
}

}  // namespace tactus
