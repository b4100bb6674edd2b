#include "server/node/calls/disabled_routines.h"

#include "common/disabled_procedure.h"
#include "common/log.h"

namespace tactus {

Error DisabledRoutines::error_for(const Routine& routine) const {
  const std::lock_guard lock(mutex_);
  for (const Reasons* reasons : {&listed_, &unreported_}) {
    if (const auto found = reasons->find(routine.name); found != reasons->end())
      return {ErrorCode::kNotFound, explain_disabled(routine.name, found->second)};
  }
  return {ErrorCode::kNotFound,
          fmt::format("procedure {} was disabled until a moment ago", quote(routine.name))};
}

Error DisabledRoutines::note_crash(const Routine& routine, const PluginFault& fault) {
  const std::string reason = describe(fault, self_);
  log_error("procedure {} has failed, at {}: {}", quote(routine.name), locate(fault), reason);
  {
    const std::lock_guard lock(mutex_);
    last_crash_ = explain_disabled(routine.name, reason);
    if (!listed_.contains(routine.name)) unreported_.emplace(routine.name, reason);
    disabled_[routine.number] = true;
  }
  ++crashes_;
  on_crash_();
  return {ErrorCode::kNotFound, explain_disabled(routine.name, reason)};
}

void DisabledRoutines::assign(Reasons listed) {
  const std::lock_guard lock(mutex_);
  listed_ = std::move(listed);
  std::erase_if(unreported_, [this](const auto& crash) { return listed_.contains(crash.first); });
  for (const Routine& routine : procedures_.routines()) {
    disabled_[routine.number] =
        listed_.contains(routine.name) || unreported_.contains(routine.name);
  }
}

DisabledRoutines::Reasons DisabledRoutines::unreported() const {
  const std::lock_guard lock(mutex_);
  return unreported_;
}

std::string DisabledRoutines::last_crash() const {
  const std::lock_guard lock(mutex_);
  return last_crash_;
}

}  // namespace tactus
