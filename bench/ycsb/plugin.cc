#include "bench/workload/audit.h"
#include "bench/workload/job.h"
#include "bench/ycsb/calls.h"
#include "bench/ycsb/pieces.h"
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
  Transaction(Context& txn, Args args)
      : txn_(txn),
        in_(args.size() == 1 ? args[0] : std::string_view()),
        header_(in_.fixed<Header>()),
        layout_(header_.layout),
        table_(in_.take(header_.table_bytes)),
        tasks_(allocate<Task>(txn, header_.steps)),
        rows_(txn, header_.steps) {
    if (layout_.fields < 1 || layout_.fields > kMaxFields) throw_bad_argument();
  }

  Outcome run() {
    const std::span<Task> tasks(tasks_, header_.steps);
    for (Task& task : tasks) plan(*new (&task) Task);
    if (!in_.ok() || !in_.empty()) throw_bad_argument();
    rows_.fetch();

    size_t result_bytes = sizeof summary_;
    for (Task& task : tasks) result_bytes += perform(task);

    char* const result = allocate<char>(txn_, result_bytes);
    char* out = write_fixed(result, summary_);
    for (const Task& task : tasks) {
      out = write_raw(out, task.read);
      for (const Entry& row : task.scanned) {
        out = write_raw(write_raw(out, row.key), project(row.value, task.step.field_read));
      }
    }
    return txn_.commit({result, out});
  }

 private:
  struct Task {
    Step step;
    uint32_t place;  // In rows_, if it is fetched.
    std::string_view key;
    std::string_view data;
    std::string_view read;
    std::span<const Entry> scanned;
  };

  void plan(Task& task) {
    const Step& step = task.step = in_.fixed<Step>();
    task.key = in_.take(step.key_bytes);
    if (step.operation == Operation::kScan) return;
    task.data = in_.take(step.size);
    if (step.operation == Operation::kInsert) return;
    task.place = static_cast<uint32_t>(rows_.add_borrowed(table_, task.key));
  }

  // Returns no less than the bytes that it adds to the result.
  size_t perform(Task& task) {
    const Step& step = task.step;
    if (step.operation == Operation::kScan) return scan(task);
    if (step.operation == Operation::kInsert) {
      summary_.inserted += txn_.insert(table_, task.key, task.data) ? 1 : 0;
      return 0;
    }
    const std::optional<std::string_view>& record = rows_[task.place].value;
    if (!record) {
      if (step.loaded != 0) throw_bad_row(table_);
      return 0;
    }
    if (step.operation == Operation::kUpdate) {
      update(task, *record);
      return 0;
    }
    verify(task.key, *record);
    if (step.operation == Operation::kReadModifyWrite) modify(task, *record);
    task.read = project(*record, step.field_read);
    return task.read.size();
  }

  size_t scan(Task& task) {
    task.scanned = txn_.scan(table_, {task.key, {}, task.step.size});
    size_t bytes = 0;
    for (const Entry& row : task.scanned) {
      verify(row.key, row.value);
      bytes += row.key.size() + row.value.size();
    }
    return bytes;
  }

  std::string_view project(std::string_view record, uint16_t field) const {
    if (field == kAllFields) return record;
    const std::string_view value = layout_.field(record, field);
    if (value.empty()) throw_bad_row(table_);
    return value;
  }

  void verify(std::string_view key, std::string_view record) {
    if (header_.verify_reads == 0) return;
    char* scratch = allocate<char>(txn_, record.size() + kFieldSlack);
    if (!layout_.verify(record, hash_key(key), scratch)) throw_bad_row(table_);
  }

  void update(const Task& task, std::string_view record) {
    if (task.step.field_written == kAllFields) return txn_.put(table_, task.key, task.data);
    const std::string_view old = project(record, task.step.field_written);
    const size_t offset = old.data() - record.data();
    if (old.size() == task.data.size()) {
      txn_.update(table_, task.key, offset, task.data);
      return;
    }
    char* const changed = allocate<char>(txn_, record.size() + task.data.size());
    char* out = write_raw(changed, record.substr(0, offset - layout_.prefix_bytes()));
    out = write_raw(layout_.write_prefix(out, task.step.size), task.data);
    txn_.put(table_, task.key, {changed, write_raw(out, record.substr(offset + old.size()))});
  }

  // Rewrites one field or all, each at its old length and with the next stamp.
  void modify(const Task& task, std::string_view record) {
    const uint64_t key_hash = hash_key(task.key);
    char* const changed = allocate<char>(txn_, record.size() + kFieldSlack);
    if (const uint16_t field = task.step.field_written; field != kAllFields) {
      const std::string_view old = project(record, field);
      write_field(changed, old.size(), key_hash, field, stamp_of(old) + 1);
      txn_.update(table_, task.key, old.data() - record.data(), {changed, old.size()});
      ++summary_.stamps_raised;
      return;
    }
    Reader rest(record);
    char* out = changed;
    for (uint32_t field = 0; field < layout_.fields; ++field) {
      const std::string_view old = layout_.take_field(rest);
      if (old.empty()) throw_bad_row(table_);
      out = layout_.write_prefix(out, static_cast<uint32_t>(old.size()));
      out = write_field(out, old.size(), key_hash, field, stamp_of(old) + 1);
    }
    txn_.put(table_, task.key, {changed, out});
    summary_.stamps_raised += layout_.fields;
  }

  Context& txn_;
  Reader in_;
  const Header header_;
  const Layout& layout_;
  const Table table_;
  Task* const tasks_;
  Batch rows_;
  Summary summary_{};
};

Outcome transaction(Context& txn, Args args) { return Transaction(txn, args).run(); }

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
    append_record(record, Layout::of(config), lengths, key, random);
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
  Census census{};
  Buffer scratch;
  for (uint32_t row = span.first; row < span.end; ++row) {
    const Lookup& record = rows[row - span.first];
    if (!record.value) {
      if (row < config.records) audit.problems.add("record {} is missing", record.key);
      continue;
    }
    const std::optional<uint64_t> stamps = Layout::of(config).verify(
        *record.value, hash_key(record.key), scratch.room(record.value->size() + kFieldSlack));
    if (!stamps) audit.problems.add("record {} is damaged", record.key);
    ++census.rows;
    census.stamps += stamps.value_or(0);
  }
  audit.figures.put_fixed(census);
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
