// The built-in procedures on the catalogue, and on a node's own copy of a table.
#include <algorithm>

#include "common/log.h"
#include "common/random.h"
#include "common/routing.h"
#include "server/procedure/builtins.h"
#include "server/procedure/system_context.h"

namespace tactus {
namespace {

Outcome create_table(Context& txn, Args args) {
  wire::TableDefinition table;
  if (!decode_request(args, table) || table.options.index > IndexKind::kHash ||
      table.options.partitioning > Partitioning::kEverywhere) {
    return usage_error(wire::kCreateTable, "a TableDefinition with a known index and partitioning");
  }
  TACTUS_TRY(SystemContext::of(txn).create_table(table.name, table.options));
  return txn.commit();
}

Outcome drop_table(Context& txn, Args args) {
  if (args.size() != 1) return usage_error(wire::kDropTable, "TABLE");
  TACTUS_TRY(SystemContext::of(txn).drop_table(args[0]));
  return txn.commit();
}

Outcome list_tables(Context& txn, Args args) {
  if (!args.empty()) return usage_error(wire::kListTables, "none");
  const std::vector<TableDescription> tables = SystemContext::of(txn).tables();
  wire::TableList list;
  for (const TableDescription& table : tables) list.tables.push_back({table.name, table.options});
  std::ranges::sort(list.tables, {}, &wire::TableDefinition::name);
  return commit_with(txn, list);
}

Result<WalkPage> walk_page(SystemContext& txn, std::string_view procedure, Args args) {
  wire::WalkRequest request;
  if (!decode_request(args, request)) return usage_error(procedure, "a WalkRequest");
  const Table table(request.table);
  if (txn.describe(table).options.partitioning == Partitioning::kEverywhere) {
    return txn.walk(table, kEverywhere, request.resume, wire::kPageBytes);
  }
  if (request.partition >= txn.partition_count()) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("there is no partition {}: they are numbered from 0 to {}",
                             request.partition, txn.partition_count() - 1)};
  }
  return txn.walk(table, static_cast<PartitionId>(request.partition), request.resume,
                  wire::kPageBytes);
}

Outcome walk(Context& txn, Args args) {
  TACTUS_TRY_ASSIGN(const WalkPage page, walk_page(SystemContext::of(txn), wire::kWalk, args));
  wire::WalkPage reply{.resume = page.resume};
  reply.rows.reserve(page.rows.size());
  for (const Entry& row : page.rows) reply.rows.push_back({row.key, row.value});
  return commit_with(txn, reply);
}

// Digests one page of a copy. The rows' hashes are summed, because two copies may hold the same
// rows in different orders.
Outcome digest(Context& txn, Args args) {
  TACTUS_TRY_ASSIGN(const WalkPage page, walk_page(SystemContext::of(txn), wire::kDigest, args));
  wire::DigestPage reply{.row_count = page.rows.size(), .resume = page.resume};
  for (const Entry& row : page.rows) {
    reply.digest += mix(mix(hash_key(row.key)) + hash_key(row.value));
  }
  return commit_with(txn, reply);
}

Outcome count(Context& txn, Args args) {
  TACTUS_TRY_ASSIGN(const WalkPage page, walk_page(SystemContext::of(txn), wire::kCount, args));
  wire::CountPage reply{.row_count = page.rows.size(), .resume = page.resume};
  for (const Entry& row : page.rows) reply.byte_count += row.key.size() + row.value.size();
  return commit_with(txn, reply);
}

}  // namespace

void add_table_builtins(Registry& registry) {
  registry.add_procedure(wire::kCreateTable, create_table);
  registry.add_procedure(wire::kDropTable, drop_table);
  registry.add_procedure(wire::kListTables, list_tables);
  registry.add_procedure(wire::kWalk, walk);
  registry.add_procedure(wire::kDigest, digest);
  registry.add_procedure(wire::kCount, count);
}

}  // namespace tactus
