#include "server/node/calls/plugin_fault.h"

#include <dlfcn.h>

#include <csignal>

#include "common/log.h"

namespace tactus {
namespace {

std::string name_signal(int signal) {
  switch (signal) {
    case SIGSEGV:
      return "SIGSEGV (segmentation fault)";
    case SIGBUS:
      return "SIGBUS (bus error)";
    case SIGFPE:
      return "SIGFPE (arithmetic error)";
    case SIGILL:
      return "SIGILL (illegal instruction)";
    case SIGABRT:
      return "SIGABRT (abort)";
    case SIGTRAP:
      return "SIGTRAP (breakpoint)";
    default:
      return fmt::format("signal {}", signal);
  }
}

std::string what_it_did(const PluginFault& fault) {
  switch (fault.kind) {
    case PluginFault::Kind::kStackOverflow:
      return "crashed with SIGSEGV (stack overflow)";
    case PluginFault::Kind::kTimeLimit:
      return "computed for longer than procedure_time_limit";
    case PluginFault::Kind::kIgnoredEnd:
      return "ignored the end of its transaction for longer than procedure_time_limit";
    case PluginFault::Kind::kExit:
      return "called exit()";
    case PluginFault::Kind::kSignal:
      break;
  }
  return "crashed with " + name_signal(fault.signal);
}

}  // namespace

std::string describe(const PluginFault& fault, NodeId node) {
  return fmt::format("it {} on node {}", what_it_did(fault), raw(node));
}

std::string locate(const PluginFault& fault) {
  Dl_info library{};
  if (fault.instruction == nullptr || dladdr(fault.instruction, &library) == 0)
    return "an unknown place";
  return fmt::format(
      "{}+{:#x}", library.dli_fname,
      static_cast<const char*>(fault.instruction) - static_cast<const char*>(library.dli_fbase));
}

}  // namespace tactus
