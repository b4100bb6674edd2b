// A library for LD_PRELOAD that delays some of a daemon's system calls.
//
// With TACTUS_TEST_DELAYS=PATH, the files PATH.sync and PATH.epoll hold delays in milliseconds, for
// each sync and for each new epoll instance. A change also applies to a call that is under way.

#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <chrono>
#include <cstdlib>
#include <string>
#include <thread>

namespace {

using std::chrono::milliseconds;
using std::chrono::steady_clock;

milliseconds delay_in(const std::string& path) {
  const int file = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (file < 0) return {};
  std::array<char, 32> text{};
  const bool has_text = read(file, text.data(), text.size() - 1) > 0;
  close(file);
  return milliseconds(has_text ? std::strtol(text.data(), nullptr, 10) : 0);
}

void delay(const char* kind) {
  const char* const stem = std::getenv("TACTUS_TEST_DELAYS");
  if (stem == nullptr) return;
  const std::string path = std::string(stem) + "." + kind;
  for (const auto began = steady_clock::now(); steady_clock::now() - began < delay_in(path);)
    std::this_thread::sleep_for(milliseconds(5));
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): libc's names are reserved.
extern "C" {

int fsync(int file) {
  delay("sync");
  return static_cast<int>(syscall(SYS_fsync, file));
}

int fdatasync(int file) {
  delay("sync");
  return static_cast<int>(syscall(SYS_fdatasync, file));
}

int epoll_create1(int flags) noexcept {
  delay("epoll");
  return static_cast<int>(syscall(SYS_epoll_create1, flags));
}
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
