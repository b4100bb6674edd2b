// What went wrong in a plugin's code.
#pragma once

#include <cstdint>
#include <string>

#include "common/ids.h"

namespace tactus {

struct PluginFault {
  enum class Kind : uint8_t {
    kSignal,
    kStackOverflow,
    kTimeLimit,   // It did not use its Context.
    kIgnoredEnd,  // It went on using its Context after that had ended the run.
    kExit,        // It called exit().
  };

  Kind kind = Kind::kSignal;
  int signal = 0;
  const void* instruction = nullptr;  // Null if it is not known.
};

// A clause, such as "it crashed with SIGFPE (arithmetic error) on node 2".
std::string describe(const PluginFault& fault, NodeId node);

// The instruction's library and its offset there, as addr2line takes them.
std::string locate(const PluginFault& fault);

}  // namespace tactus
