// What a transaction asks of a primary under two-phase locking, and the primary's answers.
#pragma once

#include <span>

#include "server/txn/cache/page.h"
#include "server/txn/locks/lock_manager.h"

namespace tactus {

// When a write to a B+tree's row needs its gaps.
enum class GapRule : uint8_t { kNever, kIfAbsent, kIfPresent, kAlways };

struct LockStep {
  LockName name;
  LockMode mode = 0;  // None if the step is only for the gaps.
  GapRule gaps = GapRule::kNever;
  uint8_t fetches = 0;      // The reply has the row.
  uint8_t pins = 0;         // The row's lock word is taken too, which an install needs.
  uint32_t value_size = 0;  // For that.
  PageVersion copy;         // Of the row's page, if the asker has one.
};

struct KeyedStep {
  LockStep step;
  std::string_view key;
};

// For one worker in one view. See RequestKind for the messages.
class LockService {
 public:
  LockService(Site& site, LockManager& locks) : site_(site), locks_(locks) {}

  LockManager& locks() const { return locks_; }

  // In a fiber. Takes the locks in order, and calls back the cached copies of the exclusive rows.
  // Returns the place of the step that was refused, or else their number.
  size_t take(const Contender& contender, std::span<const KeyedStep> steps);

  void serve_steps(NodeId peer, Reader& request, Buffer& reply);
  void serve_range(Reader& request, Buffer& reply);

 private:
  bool take(const Contender& contender, const KeyedStep& each);
  void answer_fetch(NodeId peer, const Query& query, const KeyedStep& each, Buffer& reply);

  Site& site_;
  LockManager& locks_;
};

}  // namespace tactus
