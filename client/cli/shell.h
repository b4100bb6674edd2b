// tactus shell: commands from a terminal or a script.
#pragma once

#include "tactus/client.h"

namespace tactus::cli {

// Answers each line of standard input until it ends. A command that fails does not stop it. In JSON
// a failure is a reply like any other; a script without JSON fails at its end if any command did.
Result<void> run_shell(Client& client, bool json);

}  // namespace tactus::cli
