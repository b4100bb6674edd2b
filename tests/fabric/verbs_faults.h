// Faults that a healthy device does not show. The linker puts these between the fabric and
// libibverbs, and they change nothing until a test sets them.
#pragma once

#include <atomic>

namespace tactus {

struct VerbsFaults {
  std::atomic<bool> peers_are_silent = false;  // A search waits until this is cleared, and fails.
  std::atomic<int> failed_searches = 0;
  std::atomic<int> waiting_searches = 0;
  std::atomic<int> completion_entries = 0;     // Unless zero, the size of each new queue.
  std::atomic<bool> overrun_is_fatal = false;  // It is reported as the death of the device.

  void clear() {
    peers_are_silent = overrun_is_fatal = false;
    failed_searches = completion_entries = 0;
  }
};

inline VerbsFaults verbs_faults;

}  // namespace tactus
