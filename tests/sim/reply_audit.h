// Checks that all copies of a call agree on its outcome, those that its client never hears of too.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "server/node/calls/call.h"
#include "tests/sim/shape.h"

namespace tactus::sim {

// It knows a call by its first argument, and fails the run when it finds a contradiction.
class ReplyAudit {
 public:
  ReplyAudit(World& world, const Shape& shape) : world_(world), shape_(shape) {}

  // The call writes if it commits, so only one of its copies may run. No other call has its
  // argument. Copies of a call that only reads may each run, with different results.
  void expect_one_outcome(std::string_view argument) { entry(argument).has_one_outcome = true; }

  void note_arrival(const Call& copy);
  void note_reply(const Call& copy);
  // The client has told its user that the call had no effect.
  void note_failure(std::string_view argument);

  // Whether a node has had a copy that was marked as resent.
  bool was_resent(std::string_view argument) { return entry(argument).resent; }

 private:
  struct Entry {
    bool has_one_outcome = false;
    bool resent = false;
    bool failed = false;
    std::optional<std::string> result;  // Of a copy that committed.
  };

  Entry& entry(std::string_view argument) { return entries_[std::string(argument)]; }
  void report_two_outcomes(std::string_view argument);

  World& world_;
  const Shape& shape_;
  std::map<std::string, Entry> entries_;
};

}  // namespace tactus::sim
