// The reply of a procedure that inspects one task of a workload's data.
#pragma once

#include <fmt/core.h>

#include <string>
#include <vector>

#include "bench/workload/packed.h"
#include "common/bytes.h"

namespace tactus::bench {

// What a check found wrong: how much, and the first few in words.
class Problems {
 public:
  static constexpr size_t kMaxDescribed = 10;

  template <typename... Values>
  void add(fmt::format_string<Values...> format, Values&&... values) {
    if (++count_ <= kMaxDescribed) {
      described_.push_back(fmt::vformat(format, fmt::make_format_args(values...)));
    }
  }

  uint64_t count() const { return count_; }
  const std::vector<std::string>& described() const { return described_; }

  void encode(Buffer& out) const {
    out.put_varint(count_);
    for (const std::string& problem : described_) out.put_sized(problem);
  }

  // Adds those that encode() wrote.
  void merge(Reader& in) {
    const uint64_t count = in.varint();
    const uint64_t described = std::min<uint64_t>(count, kMaxDescribed);
    for (uint64_t i = 0; i < described; ++i) add("{}", in.sized());
    count_ += count - described;
  }

 private:
  uint64_t count_ = 0;
  std::vector<std::string> described_;
};

// An audit's reply: the problems that show within its task, and then figures for tactus-bench to
// compare across tasks.
struct Audit {
  Problems problems;
  Buffer figures;

  // The row, or nothing after noting that it is missing or damaged.
  template <typename Row>
  std::optional<Row> row(std::optional<std::string_view> value, uint64_t number) {
    const std::optional<Row> row = unpack<Row>(value);
    if (!row) {
      problems.add("row {} of {} is {}", number, Row::kTable.name(), value ? "damaged" : "missing");
    }
    return row;
  }

  Outcome commit(Context& txn) const {
    Buffer reply;
    problems.encode(reply);
    reply.put_raw(figures.view());
    return txn.commit(reply.view());
  }
};

// Audits read a snapshot.
inline constexpr ProcedureOptions kAuditOptions{ProcedureIsolation::kReadOnly};

}  // namespace tactus::bench
