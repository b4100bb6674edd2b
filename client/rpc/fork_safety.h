// What the client library does so that fork() may come at any moment, on any of a program's
// threads.
//
// A child has only the thread that forked. It never touches its parent's clients, so their locks do
// not matter. Two things do: the process-wide locks of OpenSSL and of the resolver, which no thread
// may hold at the fork, and the descriptors, which the child must not keep open.
#pragma once

#include <cstdint>

namespace tactus {

// Differs between a process and each process that it was forked from.
uint64_t fork_generation();

// While one exists, fork() waits. Hold it only over code that does not block. It may be nested.
class ForkGuard {
 public:
  ForkGuard();
  ForkGuard(const ForkGuard&) = delete;
  ForkGuard& operator=(const ForkGuard&) = delete;
  ~ForkGuard();
};

// As ForkGuard, for a library call that may wait for the network. fork() waits for it only for a
// second or two: a call that takes longer is waiting, and holds no lock. It must not be nested.
class SlowForkGuard {
 public:
  SlowForkGuard();
  SlowForkGuard(const SlowForkGuard&) = delete;
  SlowForkGuard& operator=(const SlowForkGuard&) = delete;
  ~SlowForkGuard();
};

// A non-blocking descriptor that is closed in every child. Otherwise a child would keep a
// connection open after its parent had closed it. Its owner must not be destroyed in a child.
class PrivateDescriptor {
 public:
  // On a failure these return an empty descriptor, and leave the cause in errno.
  static PrivateDescriptor stream_socket(int family);
  static PrivateDescriptor event_counter();

  PrivateDescriptor() = default;
  PrivateDescriptor(PrivateDescriptor&& other) noexcept;
  PrivateDescriptor& operator=(PrivateDescriptor other) noexcept;
  ~PrivateDescriptor();

  int get() const { return fd_; }
  explicit operator bool() const { return fd_ >= 0; }

 private:
  explicit PrivateDescriptor(int fd);  // Under the ForkGuard under which it was opened.

  int fd_ = -1;
};

}  // namespace tactus
