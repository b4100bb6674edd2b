// Files and ports of this host.
#pragma once

#include <sys/types.h>

#include <string>
#include <string_view>
#include <utility>

#include "common/file_descriptor.h"
#include "tactus/result.h"

namespace tactus::cli {

// "cannot ACTION SUBJECT: " and what errno says.
Error io_error(std::string_view action, std::string_view subject);

// A file that appears at its path whole and synced, or not at all.
class AtomicFile {
 public:
  // A file that is replaced keeps its permissions. Anything but a regular file is refused.
  static Result<AtomicFile> create(const std::string& path, mode_t permissions);

  AtomicFile(AtomicFile&& other) noexcept = default;
  ~AtomicFile();  // Removes what was written, unless it was published.

  Result<void> append(std::string_view bytes);
  Result<void> publish();

 private:
  AtomicFile(std::string path, std::string draft, FileDescriptor file)
      : path_(std::move(path)), draft_(std::move(draft)), file_(std::move(file)) {}

  std::string path_;
  std::string draft_;    // Empty while the file has no name.
  FileDescriptor file_;  // None once published.
};

// Whether a daemon could listen on HOST:PORT now. Fails with kUnavailable if it is in use, and with
// kNotFound if the address is not this host's.
Result<void> check_can_listen(const std::string& address);

}  // namespace tactus::cli
