#include "tactus/transaction.h"

#include <array>
#include <deque>

#include "client/interactive/workspace.h"
#include "common/log.h"

namespace tactus {
namespace {

// Indexed by Isolation.
constexpr std::array<std::string_view, 5> kLevelNames = {
    "serializable", "snapshot", "repeatable-read", "read-committed", "read-uncommitted"};

}  // namespace

std::string_view name_of(Isolation level) { return kLevelNames.at(static_cast<size_t>(level)); }

Result<Isolation> parse_isolation(std::string_view name) {
  for (size_t level = 0; level < kLevelNames.size(); ++level) {
    if (kLevelNames[level] == name) return static_cast<Isolation>(level);
  }
  return Error{ErrorCode::kInvalidArgument,
               fmt::format("there is no isolation level {}; use serializable, snapshot, "
                           "repeatable-read, read-committed or read-uncommitted",
                           quote(name))};
}

class Transaction::State {
 public:
  Result<void> require_open() const {
    if (depth > 0) return {};
    return failure.value_or(
        Error{ErrorCode::kInvalidArgument, "the transaction has ended; begin another"});
  }

  // Returns the workspace, or throws if the transaction has ended. The pointer is shared, because a
  // scan's visitor may end the transaction while the scan still uses the workspace.
  std::shared_ptr<Workspace> open() const {
    if (Result<void> is_open = require_open(); !is_open.ok()) throw Failure(is_open.error());
    return workspace;
  }

  void check(const auto& result) {
    if (result.ok()) return;
    if (is_retryable(result.error().code) && depth > 0) end(result.error());
    throw Failure(result.error());
  }

  void end(std::optional<Error> cause) {
    failure = std::move(cause);
    depth = 0;
    workspace.reset();
  }

  std::shared_ptr<Workspace> workspace;  // Null once it has ended.
  size_t depth = 1;
  std::optional<Error> failure;
  uint64_t epoch = 0;
  std::deque<std::string> lent_values;
};

Result<Transaction> Transaction::begin(Caller& caller, const TransactionOptions& options) {
  auto state = std::make_unique<State>();
  state->workspace = std::make_shared<Workspace>(caller, options);
  // Snapshot isolation validates writes against the moment of begin(), even if nothing is read, so
  // its snapshot is opened now.
  if (options.isolation == Isolation::kSnapshot) TACTUS_TRY(state->workspace->take_snapshot());
  return Transaction(std::move(state));
}

Transaction::Transaction(std::unique_ptr<State> state) : state_(std::move(state)) {}
Transaction::Transaction(Transaction&& other) noexcept = default;
Transaction& Transaction::operator=(Transaction&& other) noexcept = default;
Transaction::~Transaction() = default;

std::optional<std::string> Transaction::get(const Table& table, std::string_view key) {
  const Lookup lookup{table, key};
  auto values = state_->open()->get({&lookup, 1});
  state_->check(values);
  return std::move(values->front());
}

void Transaction::get_many(std::span<Lookup> lookups) {
  auto values = state_->open()->get(lookups);
  state_->check(values);
  for (size_t i = 0; i < lookups.size(); ++i) {
    std::optional<std::string>& value = (*values)[i];
    lookups[i].value.reset();
    if (value) lookups[i].value = state_->lent_values.emplace_back(*std::move(value));
  }
}

std::vector<KeyValue> Transaction::scan(const Table& table, const Range& range) {
  std::vector<KeyValue> rows;
  scan(table, range, [&](std::string_view key, std::string_view value) {
    rows.push_back({std::string(key), std::string(value)});
    return true;
  });
  return rows;
}

void Transaction::scan(const Table& table, const Range& range, const RowVisitor& visit) {
  state_->check(state_->open()->scan(table, range, visit));
}

void Transaction::put(const Table& table, std::string_view key, std::string_view value) {
  state_->check(state_->open()->write(table, key, {wire::WriteKind::kPut, std::string(value)}));
}

bool Transaction::insert(const Table& table, std::string_view key, std::string_view value) {
  if (get(table, key)) return false;
  state_->check(state_->open()->write(table, key, {wire::WriteKind::kInsert, std::string(value)}));
  return true;
}

bool Transaction::update(const Table& table, std::string_view key, size_t offset,
                         std::string_view bytes) {
  const std::optional<std::string> value = get(table, key);
  if (!value) return false;
  const BufferedChange change{
      .kind = wire::WriteKind::kUpdate, .value = std::string(bytes), .offset = offset};
  state_->check(PendingRow{{change}}.applied_to(key, value));
  state_->check(state_->open()->write(table, key, change));
  return true;
}

void Transaction::erase(const Table& table, std::string_view key) {
  state_->check(state_->open()->write(table, key, {wire::WriteKind::kDelete}));
}

void Transaction::add(const Table& table, std::string_view key, int64_t amount) {
  state_->check(
      state_->open()->write(table, key, {.kind = wire::WriteKind::kAdd, .amount = amount}));
}

Result<void> Transaction::begin_nested() {
  TACTUS_TRY(state_->require_open());
  if (state_->depth == kMaxNesting) {
    return Error{ErrorCode::kTooLarge,
                 fmt::format("transactions nest at most {} deep; end one first", kMaxNesting)};
  }
  ++state_->depth;
  state_->workspace->writes().push_savepoint();
  return {};
}

Result<void> Transaction::commit() {
  TACTUS_TRY(state_->require_open());
  if (state_->depth > 1) {
    --state_->depth;
    state_->workspace->writes().pop_savepoint();
    return {};
  }
  const Result<uint64_t> epoch = state_->workspace->commit();
  if (!epoch.ok()) {
    state_->end(epoch.error());
    return epoch.error();
  }
  state_->epoch = *epoch;
  state_->end(std::nullopt);
  return {};
}

void Transaction::rollback() {
  if (state_->depth > 1) {
    --state_->depth;
    state_->workspace->writes().roll_back_to_savepoint();
  } else if (state_->depth == 1) {
    state_->end(std::nullopt);
  }
}

Result<void> Transaction::abort(std::string_view reason) {
  rollback();
  return Error{ErrorCode::kAborted, std::string(reason)};
}

Result<void> Transaction::end_level(size_t level, bool keep) {
  while (depth() >= level && depth() > 0) {
    if (keep) {
      TACTUS_TRY(commit());
    } else {
      rollback();
    }
  }
  if (state_->failure) return *state_->failure;
  return {};
}

size_t Transaction::depth() const { return state_->depth; }

uint64_t Transaction::epoch() const { return state_->epoch; }

}  // namespace tactus
