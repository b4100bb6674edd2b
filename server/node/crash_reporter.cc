#include "server/node/crash_reporter.h"

#include <utility>

#include "tactus/control/control.pb.h"

namespace tactus {

void CrashReporter::describe(control::Hello& hello) const {
  for (const Routine& routine : node_.world.procedures.routines()) {
    if (routine.builtin) continue;
    control::Procedure& procedure = *hello.add_procedures();
    procedure.set_name(routine.name);
    procedure.set_plugin(routine.plugin);
  }
}

void CrashReporter::describe(control::Pong& pong) const {
  pong.set_disabled_revision(revision_);
  pong.set_had_crash(node_.disabled.crashes() > 0);
}

void CrashReporter::on_message(const control::CoordinatorMessage& message) {
  if (message.has_ping()) due_ = node_.disabled.crashes() > 0;
  if (message.has_retire() && !std::exchange(retiring_, true)) {
    log_warning("handing this node's primaries over, since the crash may have damaged its memory");
  }
  if (!message.has_disabled()) return;
  // A new coordinator's record may have been rebuilt, and then counts revisions from the start.
  if (message.term() == term_ && message.disabled().revision() < revision_) return;
  term_ = message.term();
  revision_ = message.disabled().revision();
  DisabledRoutines::Reasons listed;
  for (const control::DisabledProcedure& procedure : message.disabled().procedures())
    listed[procedure.name()] = procedure.reason();
  node_.disabled.assign(std::move(listed));
}

bool CrashReporter::has_report() {
  const uint64_t crashes = node_.disabled.crashes();
  const bool is_new = std::exchange(crashes_seen_, crashes) != crashes;
  return (std::exchange(due_, false) || is_new) && !node_.disabled.unreported().empty();
}

void CrashReporter::describe_crashes(control::NodeMessage& message) const {
  control::CrashReport& report = *message.mutable_crash_report();
  for (const auto& [name, reason] : node_.disabled.unreported()) {
    control::DisabledProcedure& procedure = *report.add_procedures();
    procedure.set_name(name);
    procedure.set_reason(reason);
  }
}

Result<void> CrashReporter::exit_status() const {
  if (!retiring_) return {};
  return Error{ErrorCode::kAborted,
               "this node has ended because a plugin may have damaged its "
               "memory; start it again. The " +
                   node_.disabled.last_crash()};
}

}  // namespace tactus
