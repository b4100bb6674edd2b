// Finds the paths to peers, away from the threads that must not wait.
#pragma once

#include <atomic>
#include <future>
#include <memory>
#include <vector>

#include "server/fabric/descriptor.h"
#include "server/fabric/verbs/handles.h"

namespace tactus {

// The outcome of one search, shared by all workers.
class Path {
 public:
  // Then fd() is readable for good.
  bool settled() const { return settled_.load(); }
  int fd() const { return bell_.get(); }

  // Once it is settled: null, and an errno, if there is no path.
  ibv_ah* address() const { return address_.get(); }
  int error() const { return error_; }

 private:
  friend class PathFinder;

  Descriptor bell_;
  Handle<ibv_ah> address_;
  int error_ = 0;
  std::atomic<bool> settled_ = false;
};

// On RoCE, making an address handle or connecting a queue pair asks for the peer's MAC address, and
// waits a second for one that does not answer. So each peer is tried once, on a thread of its own.
// An answer stays in the kernel's neighbour table, where the queue pairs then find it at once.
class PathFinder {
 public:
  // `domain` outlives this. Only the finder's destructor waits for a search.
  Result<std::shared_ptr<const Path>> find(ibv_pd* domain, const ibv_ah_attr& wanted);

 private:
  std::vector<std::future<void>> searches_;
};

}  // namespace tactus
