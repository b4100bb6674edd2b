// How a node that a procedure has wrecked still gets that procedure disabled.
//
// The process cannot trust its heap or its locks, so it executes its own program afresh, and that
// tells the coordinator. It keeps its sockets open meanwhile. To everybody else it is then paused
// and not yet dead, so no client sends the call to another node before the procedure is disabled.
#pragma once

#include <string>
#include <string_view>

#include "common/settings.h"
#include "server/node/calls/plugin_fault.h"
#include "server/procedure/procedure_registry.h"

namespace tactus {

// The flag whose value tells the new program what has happened.
inline constexpr const char* kLastWordsFlag = "--last-words";

// Keeps the command line, which must last as long as the process.
void prepare_last_words(int argc, char** argv);

// Safe in a signal handler, on any thread.
[[noreturn]] void say_last_words(const Routine& routine, const PluginFault& fault);

// In the new program. Returns the error to exit with once a coordinator has answered, or at SIGTERM
// or SIGINT, which must be blocked.
Error deliver_last_words(std::string_view words, const Settings& settings, NodeId node);

}  // namespace tactus
