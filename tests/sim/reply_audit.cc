#include "tests/sim/reply_audit.h"

namespace tactus::sim {

void ReplyAudit::note_arrival(const Call& copy) {
  if (copy.identity.resent) entry(copy.args.front()).resent = true;
}

void ReplyAudit::note_reply(const Call& copy) {
  if (copy.refusal == Refusal::kForgotten && !shape_.forgets_outcomes()) {
    world_.fail("a recent call's outcome was forgotten");
  }
  if (copy.error || copy.args.empty()) return;
  Entry& call = entry(copy.args.front());
  if (!call.has_one_outcome) return;
  if (call.failed || call.result.value_or(copy.value) != copy.value) {
    report_two_outcomes(copy.args.front());
  }
  call.result = copy.value;
}

void ReplyAudit::note_failure(std::string_view argument) {
  Entry& call = entry(argument);
  call.failed = true;
  if (call.result) report_two_outcomes(argument);
}

void ReplyAudit::report_two_outcomes(std::string_view argument) {
  world_.fail(fmt::format("two outcomes: copies of {} had different replies", quote(argument)));
}

}  // namespace tactus::sim
