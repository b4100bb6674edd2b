// YCSB's transactions: one or more operations, each on a row of its own.
#pragma once

#include <deque>

#include "bench/ycsb/distributions.h"
#include "bench/ycsb/record.h"

namespace tactus::bench::ycsb {

// The argument of "ycsb.transaction" is a Header and the table's name, and for each operation a
// Step, its key, and its data: the record or field that an insert or an update writes.
struct Header {
  RecordFormat format;
  uint16_t steps;
  uint8_t table_bytes;
  uint8_t verify_reads;
};

inline constexpr uint16_t kAllFields = UINT16_MAX;

struct Step {
  Operation operation;
  uint8_t key_bytes;
  uint16_t loaded;  // 1 if the row was loaded and so must exist. An inserted row may not exist yet.
  uint16_t field_read;
  uint16_t field_written;
  uint32_t size;  // The bytes of its data, or the rows to scan.
};

// A transaction's result is a Summary, then the fields that it read. Each scanned row's fields are
// preceded by its key.
struct Summary {
  uint32_t inserted;
  uint32_t counters_raised;
};

// Indexes of Effects.
enum Effect : uint8_t { kRowsInserted, kCountersRaised };

// With several keys a transaction, these two types take the place of the five Operations.
enum MultiKeyType : uint8_t { kReadOnly, kReadWrite };

// append_field() and append_record() append newly generated values.
void append_field(Buffer& out, uint32_t length, uint64_t key_hash, uint32_t field, Random& random);
void append_record(Buffer& out, const RecordFormat& format, const LengthChooser& lengths,
                   std::string_view key, Random& random);

class Calls final : public Generator {
 public:
  using Config = ycsb::Config;

  Calls(const Config& config, const Scope& scope);

  bool next(Request& request) override;
  void on_commit(uint64_t tag, std::string_view result, Effects& effects) override;
  bool on_error(uint64_t tag, const Error& error) override;
  Cursor cursor() const override { return {next_insert_, picker_.rows().sequence()}; }

 private:
  // A transaction that inserts rows. Later transactions do not choose those rows until it, and
  // every inserting transaction before it, has been answered.
  struct Inserting {
    uint64_t end_row;
    bool answered;
  };

  Operation choose_operation();
  uint16_t choose_field(bool all);
  uint64_t take_row_to_insert();
  void append_step(Operation operation, uint64_t row);
  void append_data(size_t step_at, uint64_t row);
  void acknowledge(uint64_t tag);

  const Config config_;
  const RecordFormat format_;
  Random random_;
  RowPicker<Rows> picker_;
  LengthChooser field_lengths_;
  LengthChooser scan_lengths_;
  std::array<uint64_t, kOperations> thresholds_{};  // Running sums of the proportions, scaled.
  uint64_t next_insert_;
  std::deque<Inserting> inserting_;
  // The ticket of inserting_.front(). A call's tag holds its ticket, or zero if it inserts nothing.
  uint64_t first_ticket_ = 1;
  Buffer argument_;
};

}  // namespace tactus::bench::ycsb
