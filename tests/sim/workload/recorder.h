// Turns programs and their replies into a history, for a simulated cluster or a real one.
#pragma once

#include <optional>
#include <span>
#include <string>

#include "tests/sim/history/history.h"
#include "tests/sim/workload/procedures.h"
#include "tests/sim/workload/program.h"

namespace tactus::workload {

struct Record {
  Program program;
  // Its fate, isolation, times and epochs. One that aborts itself counts as committed, since what
  // it read must be true. One whose fate is unknown must leave a receipt.
  history::Transaction transaction;
  std::string reply;  // The result, or the message of an abort.
  bool scratch_was_missing = false;
};

// One line, for a person who follows an anomaly's evidence.
std::string describe(const Record& record);

// `final_rows` is every row of the database, read after `final_time`, which follows all records.
// Fails if a reply does not fit its program.
Result<history::History> history_of(std::span<const Record> records, const Rows& final_rows,
                                    uint64_t final_time);

}  // namespace tactus::workload
