// Turns the signals that a plugin's code raises into the failure of its call.
#pragma once

#include <atomic>
#include <vector>

#include "server/node/calls/handoff.h"
#include "server/node/calls/plugin_fault.h"
#include "server/procedure/procedure_registry.h"

namespace tactus {

// Installs the handlers, for the whole process. A fault in the node's own code still ends it with
// its signal. One in a plugin's code abandons that code, unless the process can then not go on: it
// has happened inside the Context, or has left the heap locked. The node then says its last words.
void handle_plugin_faults();

// One of a worker's threads, as its signal handlers see it.
class GuardedThread : public Handoff::Thread {
 public:
  explicit GuardedThread(Handoff& handoff) : handoff_(handoff) {}

  // The thread calls these first and last.
  void attach();
  static void detach();

  // For the watchdog.

  // Has the thread abandon code that is overdue. It first steps out of any library that the code
  // has called, which may hold a lock, unless `at_once`.
  void stop_overdue_code(bool at_once);

  // Ends the node if the thread has been waiting for the heap ever since a fault.
  void check_heap(Duration elapsed);

 private:
  friend class FaultHandler;

  Handoff& handoff_;
  std::vector<char> signal_stack_;
  std::atomic<bool> stops_at_once_ = false;

  // The fault that is being handled.
  PluginFault fault_;
  const Routine* routine_ = nullptr;
  unsigned steps_left_ = 0;  // Not zero while the thread is stepping out of a library.
  std::atomic<bool> tries_heap_ = false;
  Duration waited_for_heap_{};
};

}  // namespace tactus
