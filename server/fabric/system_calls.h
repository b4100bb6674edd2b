// Turns the outcomes of system calls into Results.
#pragma once

#include <cerrno>
#include <string_view>

#include "common/file_descriptor.h"
#include "tactus/result.h"

namespace tactus {

// "cannot <action>: <the system's reason>", with advice where the cause is a known limit.
Error system_failure(std::string_view action, int error_number = errno);

// Takes ownership of the descriptor that a system call has just returned. If the call failed,
// returns system_failure(action).
Result<FileDescriptor> own_descriptor(int fd, const char* action);

// A non-blocking eventfd, by which one thread or process wakes another.
Result<FileDescriptor> make_eventfd();

}  // namespace tactus
