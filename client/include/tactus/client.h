// The C++ client of a Tactus cluster.
//
//   TACTUS_TRY_ASSIGN(tactus::Client db, tactus::Client::connect({.cluster = "10.0.0.1:7450"}));
//   TACTUS_TRY(db.put("greetings", "en", "hello"));
//   tactus::Reply reply = db.call("transfer", {"1", "2", "50"});
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "tactus/call_options.h"
#include "tactus/cluster_status.h"
#include "tactus/limits.h"
#include "tactus/result.h"
#include "tactus/snapshot.h"
#include "tactus/table.h"
#include "tactus/transaction.h"

namespace tactus {

struct ClientOptions {
  // The coordinators, as HOST:PORT[,...]. If empty: $TACTUS_CLUSTER, or else 127.0.0.1:7450.
  std::string cluster;
  // How long a call may take, with its waits for room, for a primary and for its reply.
  std::chrono::nanoseconds timeout = std::chrono::seconds(10);
  // A new call waits while this many calls, or this many bytes, are in flight.
  size_t max_calls_in_flight = 16384;
  size_t max_bytes_in_flight = size_t{64} << 20;
  // A file from `tactus credentials`. If absent: $TACTUS_CREDENTIALS. If empty: no TLS.
  std::optional<std::string> credentials;
};

// The size of one copy of a table.
struct TableStats {
  std::string name;
  uint64_t rows = 0;
  uint64_t bytes = 0;  // Of its keys and values.
};

// One procedure or job, summed over the running nodes since each of them started.
struct ProcedureStats {
  std::string name;  // "tactus.unknown" for all the names that no procedure has.
  uint64_t calls = 0;
  uint64_t errors = 0;
  uint64_t conflicts = 0;      // Runs that lost one.
  double cpu_seconds = 0;      // For which its calls kept a worker busy.
  double elapsed_seconds = 0;  // The sum of its calls' times from arrival to reply.
};

// Thread-safe; one is enough for a process. It must outlive its transactions and snapshots.
// Destroying it fails the calls that are still in flight. After fork() it works in both processes;
// its open transactions, snapshots and calls stay with the parent.
class Client {
 public:
  // Checks the options and starts to connect. It does not wait: if the cluster cannot be reached,
  // each call fails at its deadline with ErrorCode::kUnavailable and the reason. If it does not
  // accept the credentials, each fails at once with kPermissionDenied.
  static Result<Client> connect(const ClientOptions& options = {});

  Client(Client&& other) noexcept;
  Client& operator=(Client&& other) noexcept;
  ~Client();

  // Runs a stored procedure as one transaction, or a job, and waits until it is durable.
  Reply call(std::string_view procedure, CallArgs args = {}, const CallOptions& options = {});

  // As call(), but returns once the call is queued, having copied what it was given. Calls in
  // flight together run in any order.
  //
  // `done` runs exactly once: on the library's thread, or on this one if the call is refused before
  // it is queued. It may use call_async(), which then never waits for room and is batched with
  // those of other callbacks. A method that waits for the cluster fails there.
  void call_async(std::string_view procedure, CallArgs args, const CallOptions& options,
                  ReplyCallback done);

  // Waits until no call is in flight and every callback has returned.
  void drain();

  // get(), get_many(), scan(), put(), erase() and add() are each one strictly serializable
  // transaction, applied exactly once.
  Result<std::optional<std::string>> get(const Table& table, std::string_view key);
  Result<std::vector<std::optional<std::string>>> get_many(const Table& table, CallArgs keys);
  Result<std::vector<KeyValue>> scan(const Table& table, const Range& range);
  Result<void> scan(const Table& table, const Range& range, const RowVisitor& visit);
  Result<void> put(const Table& table, std::string_view key, std::string_view value);
  Result<void> erase(const Table& table, std::string_view key);
  Result<void> add(const Table& table, std::string_view key, int64_t amount);

  // Runs `body(Transaction&)`, which returns a Result, and runs it again after a back-off while it
  // fails with an error that is_retryable() and the timeout has not passed. It takes effect at most
  // once. If the body does not end the transaction, it commits when the Result is ok.
  template <typename Body>
  std::invoke_result_t<Body&, Transaction&> transact(Body&& body,
                                                     const TransactionOptions& options = {}) {
    std::optional<std::invoke_result_t<Body&, Transaction&>> result;
    TACTUS_TRY(retry(options, [&](Transaction& txn) -> Result<void> {
      TACTUS_TRY(result.emplace(txn.run_innermost([&] { return body(txn); })));
      return {};
    }));
    return *std::move(result);
  }

  // Opens a transaction that the caller ends, and retries if it wishes.
  Result<Transaction> begin(const TransactionOptions& options = {});

  // Opens a snapshot that holds everything that was acknowledged before this call.
  Result<Snapshot> snapshot();

  Result<void> create_table(std::string_view name, const TableOptions& options = {});
  Result<void> drop_table(std::string_view name);
  Result<std::vector<TableInfo>> tables();  // By name.

  // Counts every table's rows, at the nodes; by name. It is exact for a table that nobody writes
  // meanwhile. It takes as long as the tables need: the timeout limits only a time without
  // progress.
  Result<std::vector<TableStats>> table_stats();

  // As create_table(), but succeeds if the table exists with these options.
  Result<void> ensure_table(std::string_view name, const TableOptions& options = {});

  // Returns the leading coordinator's status, or while none leads another's, with `leader` false.
  // Fails as soon as every coordinator has refused the connection.
  Result<ClusterStatus> status();

  // The procedures and jobs of the nodes' plugins, by name.
  Result<std::vector<ProcedureInfo>> procedures();

  // The calls of a disabled procedure fail with kNotFound. These return once every running node has
  // heard of the change; a run that has begun is not stopped.
  Result<void> disable_procedure(std::string_view name);
  Result<void> enable_procedure(std::string_view name);

  // By name. It waits up to a second for the nodes' heartbeats, so as to include every call that
  // has been answered.
  Result<std::vector<ProcedureStats>> procedure_stats();

  // add_node() and remove_node() return once the change is recorded; partitions move afterwards.
  Result<void> add_node(uint32_t node);
  Result<void> remove_node(uint32_t node);

  // As remove_node(), but if the node is gone with the last copy of some partitions, it gives up
  // their rows for good. Returns those partitions, which are served empty from then on.
  Result<std::vector<uint32_t>> abandon_node(uint32_t node);

  // Lets a coordinator whose record is lost or old rebuild it from the nodes' folders. Returns
  // false if the record is whole. With `accept_loss`, it does not wait for nodes that may know of
  // later commits than the others.
  Result<bool> recover_record(bool accept_loss = false);

 private:
  struct Parts;

  explicit Client(std::unique_ptr<Parts> parts);

  Result<void> retry(const TransactionOptions& options,
                     const std::function<Result<void>(Transaction&)>& run);

  std::unique_ptr<Parts> parts_;
};

}  // namespace tactus
