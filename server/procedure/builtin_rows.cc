// The built-in procedures that read and write rows.
#include <algorithm>

#include "common/chaos.h"
#include "common/log.h"
#include "server/procedure/builtins.h"
#include "server/procedure/system_context.h"
#include "tactus/typed_value.h"

namespace tactus {
namespace {

size_t reply_page_bytes(Context& txn) {
  return shrinkable(SystemContext::of(txn).chaos(), "procedure.reply_page_bytes", wire::kPageBytes);
}

// Tracks how full a reply is. Rows are fetched in steps, since their sizes are not known before.
class PageBudget {
 public:
  explicit PageBudget(Context& txn) : page_bytes_(reply_page_bytes(txn)) {}

  bool full() const { return bytes_ >= page_bytes_; }

  void add(size_t bytes) {
    bytes_ += bytes + kRowOverheadBytes;
    ++rows_;
  }

  // About as many rows as still fit.
  size_t next_step() const {
    if (rows_ == 0) return kFirstStep;
    return std::min({(page_bytes_ - bytes_) / (bytes_ / rows_) + 1, 8 * rows_, kLargestStep});
  }

 private:
  static constexpr size_t kRowOverheadBytes = 16;
  static constexpr size_t kFirstStep = 16;
  static constexpr size_t kLargestStep = 1024;

  const size_t page_bytes_;
  size_t bytes_ = 0;
  size_t rows_ = 0;
};

uint32_t id_of(Context& txn, const Table& table) {
  return raw(SystemContext::of(txn).describe(table).id);
}

Outcome get(Context& txn, Args args) {
  if (args.size() != 2) return usage_error(wire::kGet, "TABLE KEY");
  const std::optional<std::string_view> value = txn.get(args[0], args[1]);
  if (!value) return txn.commit();
  const std::span<char> result = txn.allocate(1 + value->size());
  write_raw(write_fixed(result.data(), wire::kPresent), *value);
  return txn.commit({result.data(), 1 + value->size()});
}

Outcome put(Context& txn, Args args) {
  if (args.size() != 3) return usage_error(wire::kPut, "TABLE KEY VALUE");
  txn.put(args[0], args[1], args[2]);
  return txn.commit();
}

Outcome erase(Context& txn, Args args) {
  if (args.size() != 2) return usage_error(wire::kDelete, "TABLE KEY");
  txn.erase(args[0], args[1]);
  return txn.commit();
}

Outcome add(Context& txn, Args args) {
  if (args.size() != 3) return usage_error(wire::kAdd, "TABLE KEY AMOUNT");
  const std::optional<int64_t> amount = decode_value<int64_t>(args[2]);
  if (!amount) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot add {}: give a decimal 64-bit integer", quote(args[2]))};
  }
  txn.add(args[0], args[1], *amount);
  return txn.commit();
}

Outcome multi_get(Context& txn, Args args) {
  wire::MultiGetRequest request;
  if (!decode_request(args, request)) return usage_error(wire::kMultiGet, "a MultiGetRequest");

  wire::MultiGetReply reply;
  PageBudget budget(txn);
  std::optional<std::string_view> table;
  uint32_t table_id = 0;
  for (std::span<Lookup> rest = request.items; !rest.empty() && !budget.full();) {
    const std::span<Lookup> step = rest.first(std::min(rest.size(), budget.next_step()));
    rest = rest.subspan(step.size());
    txn.get_many(step);
    for (const Lookup& lookup : step) {
      if (budget.full()) break;
      if (std::exchange(table, lookup.table.name()) != lookup.table.name()) {
        table_id = id_of(txn, lookup.table);
      }
      reply.items.push_back({lookup.value, table_id});
      budget.add(lookup.value.value_or("").size());
    }
  }
  return commit_with(txn, reply);
}

Outcome scan(Context& txn, Args args) {
  wire::ScanRequest request;
  if (!decode_request(args, request)) return usage_error(wire::kScan, "a ScanRequest");
  const Table table(request.table);
  wire::RowPage page{.table_id = id_of(txn, table)};
  const RangePage found =
      SystemContext::of(txn).scan_page(table, request.range, reply_page_bytes(txn));
  page.rows.reserve(found.rows.size());
  for (const Entry& row : found.rows) page.rows.push_back({row.key, row.value});
  std::string bound;
  page.more = found.full && page.rows.size() < request.range.limit &&
              wire::continue_after(request.range, page.rows.back().key, bound);
  return commit_with(txn, page);
}

void declare_read(Declaration& rows, Args args) {
  if (args.size() >= 2) rows.reads(args[0], args[1]);
}

void declare_write(Declaration& rows, Args args) {
  if (args.size() >= 2) rows.writes(args[0], args[1]);
}

}  // namespace

void add_row_builtins(Registry& registry) {
  registry.add_procedure(wire::kGet, get, {.declare = declare_read});
  registry.add_procedure(wire::kPut, put, {.declare = declare_write});
  registry.add_procedure(wire::kDelete, erase, {.declare = declare_write});
  registry.add_procedure(wire::kAdd, add, {.declare = declare_write});
  registry.add_procedure(wire::kMultiGet, multi_get, {.isolation = ProcedureIsolation::kReadOnly});
  registry.add_procedure(wire::kScan, scan, {.isolation = ProcedureIsolation::kReadOnly});
}

}  // namespace tactus
