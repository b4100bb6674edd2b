// tactus backup and tactus restore. Each returns a line for standard output.
#pragma once

#include <string>

#include "tactus/client.h"

namespace tactus::cli {

// Writes every table as of one committed epoch, while transactions go on.
Result<std::string> back_up(Client& client, const std::string& path);

// Reads the whole file and checks it, with no cluster.
Result<std::string> check_backup(const std::string& path);

// Checks the file, and then loads it into a cluster that has no table. If it fails it drops the
// tables that it made.
Result<std::string> restore(Client& client, const std::string& path);

}  // namespace tactus::cli
