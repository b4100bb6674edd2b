// The procedures and jobs that a node must not run.
#pragma once

#include <atomic>
#include <functional>
#include <map>
#include <mutex>
#include <string>
#include <vector>

#include "server/node/calls/plugin_fault.h"
#include "server/procedure/procedure_registry.h"

namespace tactus {

// Those that the coordinator lists, and those that have crashed here and that it does not list yet.
// Thread-safe.
class DisabledRoutines {
 public:
  using Reasons = std::map<std::string, std::string>;  // Clauses, by the routines' names.

  // `on_crash` is called, on a worker's thread, when unreported() has grown.
  DisabledRoutines(const ProcedureRegistry& procedures, NodeId self, std::function<void()> on_crash)
      : procedures_(procedures),
        self_(self),
        on_crash_(std::move(on_crash)),
        disabled_(procedures.routines().size()) {}

  bool contains(const Routine& routine) const {
    return disabled_[routine.number].load(std::memory_order_relaxed);
  }

  // What a call of a disabled routine fails with.
  Error error_for(const Routine& routine) const;

  // Disables the routine on this node, and returns the error for the call that crashed.
  Error note_crash(const Routine& routine, const PluginFault& fault);

  // Takes the coordinator's list.
  void assign(Reasons listed);

  Reasons unreported() const;

  // How many crashes this process has had, and an explanation of the last.
  uint64_t crashes() const { return crashes_.load(); }
  std::string last_crash() const;

 private:
  const ProcedureRegistry& procedures_;
  const NodeId self_;
  const std::function<void()> on_crash_;
  std::vector<std::atomic<bool>> disabled_;  // By Routine::number.

  std::atomic<uint64_t> crashes_ = 0;

  mutable std::mutex mutex_;
  Reasons listed_;
  Reasons unreported_;
  std::string last_crash_;
};

}  // namespace tactus
