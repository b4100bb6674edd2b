// tactus top: statistics by procedure.
#pragma once

#include "client/cli/program.h"

namespace tactus::cli {

void add_top(Program& program);

}  // namespace tactus::cli
