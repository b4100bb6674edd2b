// One object's part in a node's account of its memory.
#pragma once

#include <utility>

#include "server/memory/memory_budget.h"

namespace tactus {

// Keeps the budget told of an amount, and withdraws it on destruction. One thread at a time.
class ReportedBytes {
 public:
  // With a null budget nothing is reported.
  ReportedBytes(MemoryBudget* budget, MemoryUse use) : budget_(budget), use_(use) {}
  ReportedBytes(const ReportedBytes&) = delete;
  ReportedBytes& operator=(const ReportedBytes&) = delete;
  ~ReportedBytes() { set(0); }

  void set(uint64_t bytes) {
    const auto change = static_cast<int64_t>(bytes - std::exchange(bytes_, bytes));
    if (budget_ != nullptr) budget_->add(use_, change);
  }

 private:
  MemoryBudget* budget_;
  MemoryUse use_;
  uint64_t bytes_ = 0;
};

}  // namespace tactus
