#include "bench/ycsb/calls.h"

#include <fmt/core.h>

#include <numeric>

#include "bench/workload/packed.h"
#include "common/routing.h"

namespace tactus::bench::ycsb {
namespace {

constexpr unsigned kTicketShift = 8;
constexpr int kThresholdBits = 53;

// Sets of operations are bit masks, so that testing a random operation needs no branch.
constexpr unsigned bit_of(Operation operation) { return 1U << raw(operation); }
constexpr unsigned kWithoutData = bit_of(Operation::kRead) | bit_of(Operation::kReadModifyWrite);
constexpr unsigned kOnlyReading = bit_of(Operation::kRead) | bit_of(Operation::kScan);

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

bool is_fraction(double value) { return value >= 0 && value <= 1; }

// Repeats the range checks that interpret() makes on each property, since a job may be sent any
// bytes as its Config.
bool each_is_in_range(const Config& config) {
  const auto is_weight = [](double weight) { return weight >= 0 && std::isfinite(weight); };
  return config.table_name.back() == '\0' && config.records >= 1 && config.records <= kMaxRecords &&
         config.fields >= 1 && config.fields <= kMaxFields && config.field_lengths.least >= 1 &&
         config.scan_lengths.least >= 1 && config.scan_lengths.most <= kMaxScanLength &&
         config.zero_padding <= kMaxZeroPadding && config.keys_per_txn >= 1 &&
         config.keys_per_txn <= kMaxKeysPerTxn && config.skew >= 0 && config.skew <= kMaxSkew &&
         (config.cross_percent == kAnyPartition || is_percent(config.cross_percent)) &&
         std::ranges::all_of(config.proportions, is_weight) &&
         is_fraction(config.hot_data_fraction) && is_fraction(config.hot_operation_fraction) &&
         config.exponential_percentile > 0 && config.exponential_percentile < 100 &&
         config.exponential_fraction > 0 && is_weight(config.exponential_fraction);
}

Result<void> check_sizes(const Config& config) {
  const uint64_t record_bytes =
      config.fields * (config.field_lengths.most + RecordFormat::of(config).prefix_bytes());
  if (record_bytes > kMaxValueBytes) {
    return invalid(fmt::format(
        "a record would have {} bytes, above the limit of {}; lower fieldcount or fieldlength",
        record_bytes, kMaxValueBytes));
  }
  const uint64_t rows_per_key = config.has(Operation::kScan) ? config.scan_lengths.most : 1;
  const uint64_t txn_bytes = (record_bytes + sizeof(KeyName)) * rows_per_key * config.keys_per_txn;
  if (txn_bytes > std::min(kMaxWriteBytes, kMaxResultBytes)) {
    return invalid(
        fmt::format("a transaction could carry {} bytes, above the limit of {}; lower fieldlength, "
                    "maxscanlength or --keys-per-txn",
                    txn_bytes, kMaxWriteBytes));
  }
  return {};
}

}  // namespace

bool Config::counters_count_writes() const {
  return has(Operation::kReadModifyWrite) && !has(Operation::kUpdate) && !has(Operation::kInsert) &&
         RecordFormat::of(*this).field_bytes >= 2 * kCounterBytes;
}

Result<void> Config::validate() const {
  if (!each_is_in_range(*this)) return invalid("a YCSB setting is out of range");
  if (std::accumulate(proportions.begin(), proportions.end(), 0.0) <= 0) {
    return invalid("every proportion is 0; raise one, such as readproportion");
  }
  if (requested < 1 || uint64_t{first_requested} + requested > records) {
    return invalid(fmt::format("insertstart {} and insertcount {} do not lie within recordcount {}",
                               first_requested, requested, records));
  }
  if (keys_per_txn > requested) {
    return invalid(fmt::format("--keys-per-txn {} is more than the {} records; raise recordcount",
                               keys_per_txn, requested));
  }
  if (field_lengths.least > field_lengths.most) {
    return invalid(fmt::format("minfieldlength {} is above fieldlength {}", field_lengths.least,
                               field_lengths.most));
  }
  if (scan_lengths.least > scan_lengths.most) {
    return invalid(fmt::format("minscanlength {} is above maxscanlength {}", scan_lengths.least,
                               scan_lengths.most));
  }
  return check_sizes(*this);
}

void append_field(Buffer& out, uint32_t length, uint64_t key_hash, uint32_t field, Random& random) {
  const auto counter = static_cast<uint32_t>(random.below(kFreshCounters));
  out.advance_to(write_field(out.room(length + kFieldSlack), length, key_hash, field, counter));
}

void append_record(Buffer& out, const RecordFormat& format, const LengthChooser& lengths,
                   std::string_view key, Random& random) {
  const uint64_t key_hash = hash_key(key);
  for (uint32_t field = 0; field < format.fields; ++field) {
    const uint32_t length = lengths.draw(random);
    out.advance_to(format.write_prefix(out.room(sizeof length), length));
    append_field(out, length, key_hash, field, random);
  }
}

Calls::Calls(const Config& config, const Scope& scope)
    : config_(config),
      format_(RecordFormat::of(config)),
      random_(scope.seed),
      picker_(Rows(config, scope.partitions(), scope.cursor[1]), scope, config.cross_percent),
      field_lengths_(config.field_lengths),
      scan_lengths_(config.scan_lengths),
      next_insert_(std::clamp<uint64_t>(scope.cursor[0], config.records, UINT32_MAX)) {
  std::array<double, kOperations> sums{};
  std::partial_sum(config.proportions.begin(), config.proportions.end(), sums.begin());
  for (size_t i = 0; i < kOperations; ++i)
    thresholds_[i] = static_cast<uint64_t>(std::ldexp(sums[i] / sums.back(), kThresholdBits));
  picker_.rows().grow_to(next_insert_);
}

[[gnu::always_inline]] inline Operation Calls::choose_operation() {
  const uint64_t point = random_.next() >> (64 - kThresholdBits);
  size_t operation = kOperations - 1;
#pragma GCC unroll 8
  for (size_t i = 0; i + 1 < kOperations; ++i) operation -= point < thresholds_[i] ? 1 : 0;
  return static_cast<Operation>(operation);
}

[[gnu::always_inline]] inline uint16_t Calls::choose_field(bool all) {
  return all ? kAllFields : static_cast<uint16_t>(random_.below(config_.fields));
}

[[gnu::always_inline]] inline void Calls::append_step(Operation operation, uint64_t row) {
  char* const step_at = argument_.room(sizeof(Step) + kKeyRoom);
  char* const key = step_at + sizeof(Step);
  char* const end = write_key(key, config_, row);
  write_fixed(
      step_at,
      Step{operation, static_cast<uint8_t>(end - key), row < config_.records,
           choose_field(config_.read_all_fields != 0),
           choose_field(config_.write_all_fields != 0 || operation == Operation::kInsert), 0});
  argument_.advance_to(end);
  if ((bit_of(operation) & kWithoutData) == 0) append_data(step_at - argument_.data(), row);
}

bool Calls::next(Request& request) {
  const std::string_view table = config_.table();
  argument_.clear();
  argument_.put_fixed(Header{format_, static_cast<uint16_t>(config_.keys_per_txn),
                             static_cast<uint8_t>(table.size()), config_.verify_reads != 0});
  argument_.put_raw(table);

  const uint64_t inserts_before = next_insert_;
  Operation operation = choose_operation();
  if (operation == Operation::kInsert) {
    const uint64_t row = take_row_to_insert();
    picker_.start(random_, row, picker_.rows().partition(row));
    append_step(operation, row);
  } else if (const std::optional<uint64_t> row = picker_.first(random_)) {
    append_step(operation, *row);
  } else {
    return false;
  }
  unsigned operations = bit_of(operation);
  for (uint32_t key = 1; key < config_.keys_per_txn; ++key) {
    operation = choose_operation();
    append_step(operation,
                operation == Operation::kInsert ? take_row_to_insert() : picker_.another(random_));
    operations |= bit_of(operation);
  }
  const bool reads_only = (operations & ~kOnlyReading) == 0;

  uint64_t tag = raw(operation);
  if (config_.keys_per_txn > 1) tag = reads_only ? kReadOnly : kReadWrite;
  if (next_insert_ != inserts_before) {
    tag |= (first_ticket_ + inserting_.size()) << kTicketShift;
    inserting_.push_back({next_insert_, false});
  }
  request = {"ycsb.transaction", argument_.view(), picker_.home(), tag, reads_only};
  return true;
}

void Calls::on_commit(uint64_t tag, std::string_view result, Effects& effects) {
  const auto summary = Reader(result).fixed<Summary>();
  effects[kRowsInserted] += summary.inserted;
  if (config_.counters_count_writes()) effects[kCountersRaised] += summary.counters_raised;
  acknowledge(tag);
}

bool Calls::on_error(uint64_t tag, const Error& /*error*/) {
  acknowledge(tag);
  return false;
}

// Each worker inserts the rows that have their home with it, so no two insert the same.
uint64_t Calls::take_row_to_insert() {
  while (!picker_.is_home(next_insert_)) ++next_insert_;
  return next_insert_++;
}

void Calls::append_data(size_t step_at, uint64_t row) {
  auto step = Reader(argument_.view().substr(step_at)).fixed<Step>();
  const KeyName name(config_, row);  // A copy of the key, because argument_ may move as it grows.
  const size_t data_at = argument_.size();
  if (step.operation == Operation::kScan) {
    step.size = scan_lengths_.draw(random_);
  } else {
    if (step.field_written == kAllFields) {
      append_record(argument_, format_, field_lengths_, name, random_);
    } else {
      append_field(argument_, field_lengths_.draw(random_), hash_key(name), step.field_written,
                   random_);
    }
    step.size = static_cast<uint32_t>(argument_.size() - data_at);
  }
  write_fixed(argument_.data() + step_at, step);
}

void Calls::acknowledge(uint64_t tag) {
  const uint64_t ticket = tag >> kTicketShift;
  if (ticket == 0) return;
  inserting_[ticket - first_ticket_].answered = true;
  for (; !inserting_.empty() && inserting_.front().answered; ++first_ticket_) {
    picker_.rows().grow_to(inserting_.front().end_row);
    inserting_.pop_front();
  }
}

}  // namespace tactus::bench::ycsb
