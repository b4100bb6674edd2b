#include "bench/workload/audit.h"
#include "bench/workload/job.h"
#include "bench/ycsb/calls.h"
#include "bench/ycsb/tasks.h"
#include "common/routing.h"

namespace tactus::bench::ycsb {
namespace {

// An array in the transaction's memory.
template <typename T>
T* allocate(Context& txn, size_t count) {
  return reinterpret_cast<T*>(txn.allocate(count * sizeof(T)).data());
}

class Transaction {
 public:
  Transaction(Context& txn, const Header& header, const Table& table)
      : txn_(txn), header_(header), format_(header.format), table_(table) {
    if (format_.fields < 1 || format_.fields > kMaxFields) throw_bad_argument();
  }

  Outcome run(std::string_view steps) {
    const std::span<const Lookup> rows = fetch(steps);
    size_t most = sizeof summary_;
    for (const Lookup& row : rows) most += row.value ? row.value->size() : 0;
    result_ = txn_.allocate(most);

    char* out = result_.data() + sizeof summary_;
    const Lookup* row = rows.data();
    for (const char* at = steps.begin(); at != steps.end();) {
      const StepView view(at);
      at = view.end();
      const Operation operation = view.step.operation;
      if (operation == Operation::kScan) {
        out = scan(view, out);
      } else if (operation == Operation::kInsert) {
        summary_.inserted += txn_.insert(table_, view.key(), view.data()) ? 1 : 0;
      } else {
        out = perform(view, row++->value, out);
      }
    }
    write_fixed(result_.data(), summary_);
    return txn_.commit({result_.data(), out});
  }

 private:
  // A step of the argument, in place.
  struct StepView {
    explicit StepView(const char* start) : key_at(start + sizeof step) {
      std::memcpy(&step, start, sizeof step);
    }

    size_t data_bytes() const { return step.operation == Operation::kScan ? 0 : step.size; }
    std::string_view key() const { return {key_at, step.key_bytes}; }
    std::string_view data() const { return {key_at + step.key_bytes, data_bytes()}; }
    const char* end() const { return data().end(); }

    Step step;
    const char* key_at;
  };

  // Checks that the steps are whole, and reads the rows of all but inserts and scans.
  std::span<const Lookup> fetch(std::string_view steps) {
    Lookup* const rows = allocate<Lookup>(txn_, header_.steps);
    Lookup* end = rows;
    const Table table = table_;
    for (size_t left = header_.steps; left > 0; --left) {
      if (steps.size() < sizeof(Step)) throw_bad_argument();
      const StepView view(steps.data());
      const size_t bytes = sizeof(Step) + view.step.key_bytes + view.data_bytes();
      if (steps.size() < bytes) throw_bad_argument();
      steps.remove_prefix(bytes);
      if (view.step.operation != Operation::kScan && view.step.operation != Operation::kInsert)
        new (end++) Lookup{table, view.key(), std::nullopt};
    }
    if (!steps.empty()) throw_bad_argument();
    txn_.get_many({rows, end});
    return {rows, end};
  }

  // perform() and scan() add what they read to the result, which ends at `out`, and return its new
  // end.
  [[gnu::always_inline]] char* perform(const StepView& view,
                                       const std::optional<std::string_view>& record, char* out) {
    const Step& step = view.step;
    if (!record) {
      if (step.loaded != 0) throw_bad_row(table_);
      return out;
    }
    if (step.operation == Operation::kUpdate) {
      update(view, *record);
      return out;
    }
    if (header_.verify_reads != 0) verify(view.key(), *record);
    if (step.operation == Operation::kReadModifyWrite)
      modify(view.key(), step.field_written, *record);
    return write_raw(out,
                     step.field_read == kAllFields ? *record : field(*record, step.field_read));
  }

  [[gnu::noinline]] char* scan(const StepView view, char* out) {
    const std::span<const Entry> rows = txn_.scan(table_, {view.key(), {}, view.step.size});
    size_t bytes = 0;
    for (const Entry& row : rows) {
      if (header_.verify_reads != 0) verify(row.key, row.value);
      bytes += row.key.size() + row.value.size();
    }
    if (bytes > spare_bytes_) {
      const std::string_view so_far(result_.data(), out);
      const size_t added = std::max(bytes, result_.size());
      result_ = txn_.allocate(result_.size() + added);
      spare_bytes_ += added;
      out = write_raw(result_.data(), so_far);
    }
    spare_bytes_ -= bytes;
    const uint16_t read = view.step.field_read;
    for (const Entry& row : rows)
      out = write_raw(write_raw(out, row.key),
                      read == kAllFields ? row.value : field(row.value, read));
    return out;
  }

  std::string_view field(std::string_view record, uint16_t number) const {
    const std::string_view value = format_.field(record, number);
    if (value.empty()) throw_bad_row(table_);
    return value;
  }

  [[gnu::noinline]] void verify(std::string_view key, std::string_view record) {
    char* scratch = allocate<char>(txn_, record.size() + kFieldSlack);
    if (!format_.verify(record, hash_key(key), scratch)) throw_bad_row(table_);
  }

  [[gnu::noinline]] void update(const StepView view, std::string_view record) {
    const std::string_view key = view.key();
    const std::string_view data = view.data();
    if (view.step.field_written == kAllFields) return txn_.put(table_, key, data);
    const std::string_view old = field(record, view.step.field_written);
    const size_t offset = old.data() - record.data();
    if (old.size() == data.size()) {
      txn_.update(table_, key, offset, data);
      return;
    }
    char* const changed = allocate<char>(txn_, record.size() + data.size());
    char* out = write_raw(changed, record.substr(0, offset - format_.prefix_bytes()));
    out = write_raw(format_.write_prefix(out, view.step.size), data);
    txn_.put(table_, key, {changed, write_raw(out, record.substr(offset + old.size()))});
  }

  // Rewrites one field or all, each at its old length and with the next counter.
  [[gnu::noinline]] void modify(std::string_view key, uint16_t written, std::string_view record) {
    const uint64_t key_hash = hash_key(key);
    char* const changed = allocate<char>(txn_, record.size() + kFieldSlack);
    if (written != kAllFields) {
      const std::string_view old = field(record, written);
      write_next_field(changed, old, key_hash, written);
      txn_.update(table_, key, old.data() - record.data(), {changed, old.size()});
      ++summary_.counters_raised;
      return;
    }
    const RecordFormat format = format_;
    char* out = changed;
    if (const size_t length = format.field_bytes; length >= 2 * kCounterBytes) {
      if (record.size() < format.fields * length) throw_bad_row(table_);
      const char* old = record.data();
      for (uint32_t number = 0; number < format.fields; ++number, old += length)
        out = write_next_field(out, {old, length}, key_hash, number);
    } else {
      Reader rest(record);
      for (uint32_t number = 0; number < format.fields; ++number) {
        const std::string_view old = format.take_field(rest);
        if (old.empty()) throw_bad_row(table_);
        out = format.write_prefix(out, static_cast<uint32_t>(old.size()));
        out = write_next_field(out, old, key_hash, number);
      }
    }
    txn_.put(table_, key, {changed, out});
    summary_.counters_raised += format.fields;
  }

  Context& txn_;
  const Header header_;
  const RecordFormat format_;
  const Table table_;
  std::span<char> result_;
  size_t spare_bytes_ = 0;  // Of `result_`, beyond what the fetched rows may need.
  Summary summary_{};
};

Outcome transaction(Context& txn, Args args) {
  Reader in(args.size() == 1 ? args[0] : std::string_view());
  const auto header = in.fixed<Header>();
  const Table table(in.take(header.table_bytes));
  if (!in.ok()) throw_bad_argument();
  return Transaction(txn, header, table).run(in.rest());
}

Part part_of(Args args) {
  const auto part = input_of<Part>(args);
  part.rows.checked_size();
  if (!part.config.validate().ok()) throw_bad_argument();
  return part;
}

Outcome load(Context& txn, Args args) {
  const auto [config, span] = part_of(args);
  const Table table(config.table());
  const LengthChooser lengths(config.field_lengths);
  Random random(span.first);
  Buffer record;
  for (uint32_t row = span.first; row < span.end; ++row) {
    const KeyName key(config, row);
    record.clear();
    append_record(record, RecordFormat::of(config), lengths, key, random);
    txn.put(table, key, record.view());
  }
  return txn.commit();
}

Outcome erase(Context& txn, Args args) {
  const auto [config, span] = part_of(args);
  const Table table(config.table());
  for (uint32_t row = span.first; row < span.end; ++row) txn.erase(table, KeyName(config, row));
  return txn.commit();
}

Outcome audit(Context& txn, Args args) {
  const auto [config, span] = part_of(args);
  const Table table(config.table());
  Batch rows(txn, span.checked_size());
  auto* keys = allocate<KeyName>(txn, span.checked_size());
  for (uint32_t row = span.first; row < span.end; ++row) {
    rows.add_borrowed(table, *new (keys++) KeyName(config, row));
  }
  rows.fetch();

  Audit audit;
  AuditTotals totals{};
  Buffer scratch;
  for (uint32_t row = span.first; row < span.end; ++row) {
    const Lookup& record = rows[row - span.first];
    if (!record.value) {
      if (row < config.records) audit.problems.add("record {} is missing", record.key);
      continue;
    }
    const std::optional<uint64_t> counters = RecordFormat::of(config).verify(
        *record.value, hash_key(record.key), scratch.room(record.value->size() + kFieldSlack));
    if (!counters) audit.problems.add("record {} is damaged", record.key);
    ++totals.rows;
    totals.counters += counters.value_or(0);
  }
  audit.figures.put_fixed(totals);
  return audit.commit(txn);
}

}  // namespace
}  // namespace tactus::bench::ycsb

TACTUS_PLUGIN(registry) {
  using namespace tactus::bench;
  registry.add_procedure("ycsb.transaction", ycsb::transaction);
  registry.add_procedure("ycsb.load", ycsb::load);
  registry.add_procedure("ycsb.erase", ycsb::erase);
  registry.add_procedure("ycsb.audit", ycsb::audit, kAuditOptions);
  registry.add_job("ycsb.run", make_job<ycsb::Calls>);
}
