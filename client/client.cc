#include "tactus/client.h"

#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <random>

#include "client/dispatch/dispatcher.h"
#include "client/rpc/fork_safety.h"
#include "client/table_counter.h"
#include "client/table_list.h"
#include "common/config/units.h"
#include "common/log.h"
#include "common/random.h"
#include "tactus/typed_value.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

constexpr std::string_view kDefaultCluster = "127.0.0.1:7450";
constexpr size_t kMostCallsInFlight = size_t{1} << 22;
constexpr Duration kFirstBackOff = 500us;
constexpr Duration kLongestBackOff = 64ms;
constexpr Duration kReleaseTimeout = 2s;

// Outside a transaction, one read at this level is a strictly serializable transaction.
constexpr TransactionOptions kOneRead{.isolation = Isolation::kReadCommitted};

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

Error cannot_wait() {
  return invalid("a reply callback cannot wait for the cluster; use call_async() there");
}

Result<std::vector<std::string>> coordinator_addresses(std::string_view list) {
  if (const char* const variable = std::getenv("TACTUS_CLUSTER"); list.empty()) {
    list = variable != nullptr && *variable != '\0' ? variable : kDefaultCluster;
  }
  std::vector<std::string> addresses;
  for (size_t start = 0; start <= list.size();) {
    const size_t end = std::min(list.find(',', start), list.size());
    std::string_view item = list.substr(start, end - start);
    while (item.starts_with(' ')) item.remove_prefix(1);
    while (item.ends_with(' ')) item.remove_suffix(1);
    if (const Result<Address> address = parse_address(item); !address.ok()) {
      return invalid(fmt::format("bad cluster {}: {}", quote(list), address.error().message));
    }
    addresses.emplace_back(item);
    start = end + 1;
  }
  return addresses;
}

std::string credentials_path(const ClientOptions& options) {
  const char* const variable = std::getenv("TACTUS_CREDENTIALS");
  return options.credentials.value_or(variable != nullptr ? variable : "");
}

Result<void> without_value(const Reply& reply) {
  TACTUS_TRY(reply);
  return {};
}

Result<Credentials> credentials_of(const ClientOptions& options) {
  const SlowForkGuard guard;  // It reads a file, and uses OpenSSL.
  return load_credentials(credentials_path(options));
}

Error inherited() {
  return invalid(
      "this transaction or snapshot was opened before fork(), and belongs to the parent process; "
      "begin another");
}

// A client's threads, connections and identity. They belong to the process that made them: in a
// child, only the methods of Caller may be used, and they fail.
struct ClientRuntime final : Caller {
  ClientRuntime(const ClientOptions& options, std::vector<std::string> addresses,
                const Credentials& credentials)
      : coordinators(Coordinators::create(std::move(addresses), credentials)),
        dispatcher(options, *coordinators, credentials) {}

  bool is_inherited() const { return generation != fork_generation(); }

  Reply await(const Request& request) {
    if (is_inherited()) return inherited();
    if (dispatcher.in_callback()) return cannot_wait();
    struct Waiter {
      std::mutex mutex;
      std::condition_variable answered;
      std::optional<Reply> reply;
    };
    // The waiter is shared, because the callback may still be notifying it after this thread
    // returns.
    const auto waiter = std::make_shared<Waiter>();
    dispatcher.submit(request, [waiter](Reply& reply) {
      std::unique_lock lock(waiter->mutex);
      waiter->reply = std::move(reply);
      lock.unlock();
      waiter->answered.notify_one();
    });
    std::unique_lock lock(waiter->mutex);
    waiter->answered.wait(lock, [&] { return waiter->reply.has_value(); });
    return *std::move(waiter->reply);
  }

  Reply call(std::string_view procedure, CallArgs args, const CallOptions& options,
             ReadPoint at) override {
    return await({.procedure = procedure, .args = args.span(), .options = options, .at = at});
  }

  Result<OpenSnapshot> open_snapshot(Timeout limit) override {
    const CallOptions options{.delivery = Delivery::kReadOnly, .timeout = limit};
    const Reply reply = await({.kind = wire::CallKind::kOpenSnapshot, .options = options});
    TACTUS_TRY(reply);
    return OpenSnapshot{reply.epoch, *decode_value<unsigned>(*reply)};
  }

  // A release is sent at most once: nodes count the holds on an epoch, so a second copy would
  // release another reader's.
  void release_snapshot(OpenSnapshot snapshot) override {
    if (is_inherited()) return;
    const CallOptions options{Home::of_partition(snapshot.home), Delivery::kAtMostOnce,
                              kReleaseTimeout};
    dispatcher.submit(
        {.kind = wire::CallKind::kReleaseSnapshot, .options = options, .at = {snapshot.epoch}},
        [](Reply& /*reply*/) {});
  }

  Result<void> check_table(const Table& table, Timeout limit) override {
    if (is_inherited()) return inherited();
    const std::string_view name = table.name();
    if (dispatcher.with_map([&](ClusterMap& map) { return map.knows_table(name); })) return {};
    TACTUS_TRY_ASSIGN(const std::vector<TableInfo> tables, list_tables(limit));
    if (std::ranges::find(tables, name, &TableInfo::name) != tables.end()) return {};
    return no_such_table(name);
  }

  Result<std::vector<TableInfo>> list_tables(Timeout limit) {
    TACTUS_TRY_ASSIGN(std::vector<TableInfo> tables,
                      tables_in(call(wire::kListTables, {}, {{}, Delivery::kReadOnly, limit}, {})));
    dispatcher.with_map([&](ClusterMap& map) {
      map.forget_tables();
      for (const TableInfo& table : tables) map.note_table(table.name, table.options);
    });
    return tables;
  }

  const uint64_t generation = fork_generation();
  const std::unique_ptr<Coordinators> coordinators;
  CallDispatcher dispatcher;
};

}  // namespace

// Gives each process that uses the client a runtime of its own. An inherited one is never
// destroyed: its threads are gone, and may have held its locks.
struct Client::Parts {
  Parts(ClientOptions chosen, std::vector<std::string> coordinators, Credentials loaded)
      : options(std::move(chosen)),
        addresses(std::move(coordinators)),
        credentials(std::move(loaded)),
        runtime(new ClientRuntime(options, addresses, credentials)) {}
  Parts(const Parts&) = delete;
  Parts& operator=(const Parts&) = delete;
  ~Parts() {
    if (const ClientRuntime* const last = runtime; !last->is_inherited()) delete last;
  }

  // It takes no lock, which a fork could leave held.
  ClientRuntime& here() {
    ClientRuntime* current = runtime.load(std::memory_order_acquire);
    if (!current->is_inherited()) [[likely]]
      return *current;
    auto fresh = std::make_unique<ClientRuntime>(options, addresses, credentials);
    return runtime.compare_exchange_strong(current, fresh.get()) ? *fresh.release() : *current;
  }

  const ClientOptions options;
  const std::vector<std::string> addresses;
  const Credentials credentials;
  std::atomic<ClientRuntime*> runtime;
};

Result<Client> Client::connect(const ClientOptions& options) {
  if (options.timeout <= 0ns) return invalid("the client's timeout must be above zero");
  if (options.max_calls_in_flight == 0 || options.max_calls_in_flight > kMostCallsInFlight) {
    return invalid(fmt::format("max_calls_in_flight is {}; choose from 1 to {}",
                               options.max_calls_in_flight, kMostCallsInFlight));
  }
  TACTUS_TRY_ASSIGN(std::vector<std::string> addresses, coordinator_addresses(options.cluster));
  TACTUS_TRY_ASSIGN(const Credentials credentials, credentials_of(options));
  return Client(std::make_unique<Parts>(options, std::move(addresses), credentials));
}

Client::Client(std::unique_ptr<Parts> parts) : parts_(std::move(parts)) {}
Client::Client(Client&& other) noexcept = default;
Client& Client::operator=(Client&& other) noexcept = default;
Client::~Client() = default;

Reply Client::call(std::string_view procedure, CallArgs args, const CallOptions& options) {
  return parts_->here().call(procedure, args, options, {});
}

void Client::call_async(std::string_view procedure, CallArgs args, const CallOptions& options,
                        ReplyCallback done) {
  if (!done) done = [](Reply& /*reply*/) {};
  parts_->here().dispatcher.submit(
      {.procedure = procedure, .args = args.span(), .options = options}, std::move(done));
}

void Client::drain() { parts_->here().dispatcher.drain(); }

Result<std::optional<std::string>> Client::get(const Table& table, std::string_view key) {
  const Reply reply = call(wire::kGet, {table.name(), key}, {{table, key}, Delivery::kReadOnly});
  TACTUS_TRY(reply);
  if (reply->empty()) return std::nullopt;
  return reply->substr(1);
}

Result<std::vector<std::optional<std::string>>> Client::get_many(const Table& table,
                                                                 CallArgs keys) {
  std::vector<Lookup> lookups;
  lookups.reserve(keys.span().size());
  for (const std::string_view key : keys.span()) lookups.push_back({table, key});
  return transact(
      [&](Transaction& txn) -> Result<std::vector<std::optional<std::string>>> {
        txn.get_many(lookups);
        std::vector<std::optional<std::string>> values;
        values.reserve(lookups.size());
        for (const Lookup& lookup : lookups) values.emplace_back(lookup.value);
        return values;
      },
      kOneRead);
}

Result<std::vector<KeyValue>> Client::scan(const Table& table, const Range& range) {
  return transact(
      [&](Transaction& txn) -> Result<std::vector<KeyValue>> { return txn.scan(table, range); },
      kOneRead);
}

Result<void> Client::scan(const Table& table, const Range& range, const RowVisitor& visit) {
  bool visited = false;
  Result<void> outcome;
  TACTUS_TRY(retry(kOneRead, [&](Transaction& txn) {
    outcome = attempt([&] {
      txn.scan(table, range, [&](std::string_view key, std::string_view value) {
        visited = true;
        return visit(key, value);
      });
    });
    return visited ? Result<void>() : outcome;  // Starting again would repeat rows.
  }));
  return outcome;
}

Result<void> Client::put(const Table& table, std::string_view key, std::string_view value) {
  return without_value(call(wire::kPut, {table.name(), key, value}, {{table, key}}));
}

Result<void> Client::erase(const Table& table, std::string_view key) {
  return without_value(call(wire::kDelete, {table.name(), key}, {{table, key}}));
}

Result<void> Client::add(const Table& table, std::string_view key, int64_t amount) {
  return without_value(call(wire::kAdd, {table.name(), key, Decimal(amount)}, {{table, key}}));
}

Result<Transaction> Client::begin(const TransactionOptions& options) {
  return Transaction::begin(parts_->here(), options);
}

Result<void> Client::retry(const TransactionOptions& options,
                           const std::function<Result<void>(Transaction&)>& run) {
  std::optional<Random> random;  // Made anew, so that forked children do not pause in step.
  const Instant started = host_clock().now();
  const Duration timeout = options.timeout.value_or(parts_->options.timeout);
  for (Duration longest = kFirstBackOff;; longest = std::min(2 * longest, kLongestBackOff)) {
    Result<Transaction> txn = begin(options);
    Result<void> outcome = txn.ok() ? run(*txn) : txn.error();
    // Never retry after a commit: the body may have committed and then returned some other error.
    const bool committed = txn.ok() && txn->epoch() != 0;
    if (outcome.ok() || committed || !is_retryable(outcome.error().code)) return outcome;

    if (!random) random.emplace(std::random_device{}());
    const Duration pause(random->below(static_cast<uint64_t>(longest.count())));
    if (host_clock().now() - started + pause >= timeout) return outcome;
    std::this_thread::sleep_for(pause);
  }
}

Result<Snapshot> Client::snapshot() {
  TACTUS_TRY_ASSIGN(std::unique_ptr<SnapshotLease> lease, SnapshotLease::open(parts_->here(), {}));
  // The placement is read after the snapshot is opened. If copies moved in between, the snapshot
  // has ended with that view, so reads fail instead of going to the wrong nodes.
  TACTUS_TRY_ASSIGN(ClusterStatus placement, status());
  return Snapshot(std::move(lease), std::move(placement));
}

Result<void> Client::create_table(std::string_view name, const TableOptions& options) {
  TACTUS_TRY(call(wire::kCreateTable, {wire::encode(wire::TableDefinition{name, options}).view()}));
  parts_->here().dispatcher.with_map([&](ClusterMap& map) { map.note_table(name, options); });
  return {};
}

Result<void> Client::drop_table(std::string_view name) {
  TACTUS_TRY(call(wire::kDropTable, {name}));
  parts_->here().dispatcher.with_map([&](ClusterMap& map) { map.forget_table(name); });
  return {};
}

Result<std::vector<TableInfo>> Client::tables() { return parts_->here().list_tables({}); }

Result<std::vector<TableStats>> Client::table_stats() {
  return count_tables(parts_->here(), [this] { return status(); }, parts_->options.timeout);
}

Result<void> Client::ensure_table(std::string_view name, const TableOptions& options) {
  Result<void> created = create_table(name, options);
  if (created.ok() || is_retryable(created.error().code)) return created;
  TACTUS_TRY_ASSIGN(const std::vector<TableInfo> existing, tables());
  const auto found = std::ranges::find(existing, name, &TableInfo::name);
  if (found == existing.end()) return created;
  if (found->options == options) return {};
  return invalid(fmt::format(
      "table {} exists with another index or partitioning; drop it or choose another name",
      quote(name)));
}

Result<ClusterStatus> Client::status() {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->status(parts_->options.timeout);
}

Result<std::vector<ProcedureInfo>> Client::procedures() {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->procedures(parts_->options.timeout);
}

Result<void> Client::disable_procedure(std::string_view name) {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->set_procedure_enabled(name, false, parts_->options.timeout);
}

Result<void> Client::enable_procedure(std::string_view name) {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->set_procedure_enabled(name, true, parts_->options.timeout);
}

Result<std::vector<ProcedureStats>> Client::procedure_stats() {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->procedure_stats(parts_->options.timeout);
}

Result<void> Client::add_node(uint32_t node) {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->add_node(node, parts_->options.timeout);
}

Result<void> Client::remove_node(uint32_t node) {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->remove_node(node, parts_->options.timeout);
}

Result<std::vector<uint32_t>> Client::abandon_node(uint32_t node) {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->abandon_node(node, parts_->options.timeout);
}

Result<bool> Client::recover_record(bool accept_loss) {
  if (parts_->here().dispatcher.in_callback()) return cannot_wait();
  return parts_->here().coordinators->recover(accept_loss, parts_->options.timeout);
}

}  // namespace tactus
