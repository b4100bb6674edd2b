#include "server/fabric/system_calls.h"

#include <fmt/core.h>
#include <sys/eventfd.h>

#include <system_error>

namespace tactus {

Error system_failure(std::string_view action, int error_number) {
  const bool out_of_files = error_number == EMFILE || error_number == ETOOMANYREFS;
  return {ErrorCode::kIo,
          fmt::format("cannot {}: {}{}", action, std::generic_category().message(error_number),
                      out_of_files ? "; raise LimitNOFILE or `ulimit -n`" : "")};
}

Result<FileDescriptor> own_descriptor(int fd, const char* action) {
  if (fd < 0) return system_failure(action);
  return FileDescriptor(fd);
}

Result<FileDescriptor> make_eventfd() {
  return own_descriptor(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "create an eventfd");
}

}  // namespace tactus
