#include "client/rpc/fork_safety.h"

#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <unistd.h>

#include <atomic>
#include <ctime>
#include <mutex>
#include <utility>
#include <vector>

namespace tactus {
namespace {

constexpr time_t kSlowCallSeconds = 2;

// Guards hold these for reading, and fork() for writing. A waiting writer keeps new readers out, so
// that busy clients cannot starve it.
const pthread_rwlock_t kUnlocked = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
pthread_rwlock_t quick_calls = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
pthread_rwlock_t slow_calls = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
thread_local unsigned guard_depth = 0;
thread_local bool holds_slow_calls = false;

std::atomic<uint64_t> generation = 0;

// Both are used only under a ForkGuard. The list is never destroyed, since a static Client may
// outlive this file's statics.
std::mutex descriptors_mutex;
std::vector<int>* descriptors = nullptr;

void before_fork() {
  timespec limit{};
  clock_gettime(CLOCK_REALTIME, &limit);
  limit.tv_sec += kSlowCallSeconds;
  holds_slow_calls = pthread_rwlock_timedwrlock(&slow_calls, &limit) == 0;
  pthread_rwlock_wrlock(&quick_calls);
}

void in_parent() {
  pthread_rwlock_unlock(&quick_calls);
  if (holds_slow_calls) pthread_rwlock_unlock(&slow_calls);
}

// The locks are made anew, since they count threads that the child does not have.
void in_child() {
  quick_calls = kUnlocked;
  slow_calls = kUnlocked;
  generation.fetch_add(1, std::memory_order_relaxed);
  if (descriptors == nullptr) return;
  for (const int fd : *descriptors) close(fd);
  descriptors->clear();
}

[[maybe_unused]] const int kHandlers = pthread_atfork(before_fork, in_parent, in_child);

}  // namespace

uint64_t fork_generation() { return generation.load(std::memory_order_relaxed); }

ForkGuard::ForkGuard() {
  if (guard_depth++ == 0) pthread_rwlock_rdlock(&quick_calls);
}

ForkGuard::~ForkGuard() {
  if (--guard_depth == 0) pthread_rwlock_unlock(&quick_calls);
}

SlowForkGuard::SlowForkGuard() { pthread_rwlock_rdlock(&slow_calls); }
SlowForkGuard::~SlowForkGuard() { pthread_rwlock_unlock(&slow_calls); }

PrivateDescriptor PrivateDescriptor::stream_socket(int family) {
  const ForkGuard guard;
  return PrivateDescriptor(socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
}

PrivateDescriptor PrivateDescriptor::event_counter() {
  const ForkGuard guard;
  return PrivateDescriptor(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC));
}

PrivateDescriptor::PrivateDescriptor(int fd) : fd_(fd) {
  if (fd_ < 0) return;
  const std::lock_guard lock(descriptors_mutex);
  if (descriptors == nullptr) descriptors = new std::vector<int>;
  descriptors->push_back(fd_);
}

PrivateDescriptor::PrivateDescriptor(PrivateDescriptor&& other) noexcept
    : fd_(std::exchange(other.fd_, -1)) {}

PrivateDescriptor& PrivateDescriptor::operator=(PrivateDescriptor other) noexcept {
  std::swap(fd_, other.fd_);
  return *this;
}

PrivateDescriptor::~PrivateDescriptor() {
  if (fd_ < 0) return;
  const ForkGuard guard;
  const std::lock_guard lock(descriptors_mutex);
  std::erase(*descriptors, fd_);
  close(fd_);
}

}  // namespace tactus
