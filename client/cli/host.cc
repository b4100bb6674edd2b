#include "client/cli/host.h"

#include <fcntl.h>
#include <netdb.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <filesystem>
#include <random>

#include "common/config/units.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

std::string folder_of(const std::string& path) {
  return std::filesystem::path(path).parent_path() / ".";
}

}  // namespace

Error io_error(std::string_view action, std::string_view subject) {
  return {ErrorCode::kIo, fmt::format("cannot {} {}: {}", action, subject, std::strerror(errno))};
}

Result<AtomicFile> AtomicFile::create(const std::string& path, mode_t permissions) {
  std::string target = path;
  if (struct stat old{}; stat(path.c_str(), &old) == 0) {
    if (!S_ISREG(old.st_mode)) {
      return Error{ErrorCode::kIo, fmt::format("cannot write {}: it is not a regular file", path)};
    }
    permissions = old.st_mode & ACCESSPERMS;
    std::error_code failed;
    const std::string resolved = std::filesystem::canonical(path, failed);
    if (!failed) target = resolved;  // Replace the target of a symbolic link, not the link.
  }
  // A file with no name leaves nothing behind if this process is killed. Not every file system has
  // them.
  std::string draft;
  FileDescriptor file(open(folder_of(target).c_str(), O_TMPFILE | O_WRONLY | O_CLOEXEC, 0600));
  if (!file) {
    draft = target + ".partial-XXXXXX";
    file = FileDescriptor(mkostemp(draft.data(), O_CLOEXEC));
  }
  if (!file) return io_error("write", path);
  fchmod(file.get(), permissions);
  return AtomicFile(std::move(target), std::move(draft), std::move(file));
}

AtomicFile::~AtomicFile() {
  if (file_ && !draft_.empty()) unlink(draft_.c_str());
}

Result<void> AtomicFile::append(std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t written = write(file_.get(), bytes.data(), bytes.size());
    if (written < 0 && errno != EINTR) return io_error("write", path_);
    if (written > 0) bytes.remove_prefix(written);
  }
  return {};
}

Result<void> AtomicFile::publish() {
  if (fsync(file_.get()) != 0) return io_error("sync", path_);
  if (draft_.empty()) {
    // linkat() cannot replace a file, so give the draft a temporary name and then rename it.
    const std::string nameless = fmt::format("/proc/self/fd/{}", file_.get());
    const std::string name = fmt::format("{}.partial-{:x}", path_, std::random_device()());
    if (linkat(AT_FDCWD, nameless.c_str(), AT_FDCWD, name.c_str(), AT_SYMLINK_FOLLOW) != 0) {
      return io_error("write", path_);
    }
    draft_ = name;
  }
  if (rename(draft_.c_str(), path_.c_str()) != 0) return io_error("write", path_);
  file_ = FileDescriptor();
  const FileDescriptor parent(open(folder_of(path_).c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!parent || fsync(parent.get()) != 0) return io_error("sync the folder of", path_);
  return {};
}

Result<void> check_can_listen(const std::string& address) {
  TACTUS_TRY_ASSIGN(const Address parsed, parse_address(address));
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* found = nullptr;
  const std::string port = std::to_string(parsed.port);
  if (const int failure = getaddrinfo(parsed.host.c_str(), port.c_str(), &hints, &found)) {
    return Error{ErrorCode::kIo,
                 fmt::format("cannot look up {}: {}", parsed.host, gai_strerror(failure))};
  }
  const FileDescriptor probe(socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const int on = 1;
  setsockopt(probe.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
  const int failure = bind(probe.get(), found->ai_addr, found->ai_addrlen) == 0 ? 0 : errno;
  freeaddrinfo(found);
  if (failure == 0) return {};
  if (failure == EADDRINUSE) return Error{ErrorCode::kUnavailable, address + " is already in use"};
  if (failure == EADDRNOTAVAIL) {
    return Error{ErrorCode::kNotFound, address + " is not an address of this host"};
  }
  errno = failure;
  return io_error("listen on", address);
}

}  // namespace tactus::cli
