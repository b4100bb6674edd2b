// Files and ports of this host.
#pragma once

#include <sys/types.h>

#include <string>
#include <string_view>
#include <utility>

#include "tactus/result.h"

namespace tactus::cli {

// "cannot ACTION SUBJECT: " and what errno says.
Error io_error(std::string_view action, std::string_view subject);

// Owns a file descriptor; a negative one is none.
class Descriptor {
 public:
  explicit Descriptor(int fd = -1) : fd_(fd) {}
  Descriptor(Descriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Descriptor();

  int get() const { return fd_; }
  bool valid() const { return fd_ >= 0; }

 private:
  int fd_;
};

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
  AtomicFile(std::string path, std::string draft, Descriptor file)
      : path_(std::move(path)), draft_(std::move(draft)), file_(std::move(file)) {}

  std::string path_;
  std::string draft_;  // Empty while the file has no name.
  Descriptor file_;    // None once published.
};

// Whether a daemon could listen on HOST:PORT now. Fails with kUnavailable if it is in use, and with
// kNotFound if the address is not this host's.
Result<void> check_can_listen(const std::string& address);

}  // namespace tactus::cli
