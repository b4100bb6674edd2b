// How a daemon shares out its limit on open files, so that callers can never use up those that its
// log, its checkpoints and its peers need.
#pragma once

#include <cstddef>

namespace tactus {

// A new descriptor always gets the lowest free number. So a port that keeps no connection at or
// above some number leaves all the numbers from there up to the others, and nothing need be
// counted.
struct FileBudget {
  // For the limit in force, which may be changed from outside at any time.
  static FileBudget current();

  int limit;
  int rpc_ceiling;   // A connection to the gRPC port must have a lower number than this.
  int http_ceiling;  // Higher, so that metrics can be read while the gRPC port is full.
  size_t strangers;  // How many connections that have sent nothing each port may hold.
};

// Raises the soft limit to the hard one.
void raise_file_limit();

size_t count_open_files();

// Records that a caller was refused for lack of descriptors. For the next few seconds
// exhausted_file_limit() returns the limit, and otherwise zero.
void note_files_exhausted();
int exhausted_file_limit();

}  // namespace tactus
