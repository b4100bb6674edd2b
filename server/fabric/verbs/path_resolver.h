// Resolves the network paths to peers in the background, because doing so may block.
#pragma once

#include <atomic>
#include <future>
#include <memory>
#include <vector>

#include "server/fabric/system_calls.h"
#include "server/fabric/verbs/handles.h"

namespace tactus {

// The outcome of resolving the path to one peer, shared by all workers.
class Path {
 public:
  // Whether the lookup has ended, well or badly. From then on fd() stays readable.
  bool finished() const { return finished_.load(); }
  int fd() const { return finished_event_.get(); }

  // Valid once finished(). If there is no path, address() is null and error() is an errno.
  ibv_ah* address() const { return address_.get(); }
  int error() const { return error_; }

 private:
  friend class PathResolver;

  FileDescriptor finished_event_;
  Handle<ibv_ah> address_;
  int error_ = 0;
  std::atomic<bool> finished_ = false;
};

// On RoCE, making an address handle or connecting a queue pair asks for the peer's MAC address, and
// waits a second for one that does not answer. So each peer is tried once, on a thread of its own.
// An answer stays in the kernel's neighbour table, where the queue pairs then find it at once.
class PathResolver {
 public:
  // Starts a lookup and returns at once; only the destructor waits for lookups. `domain` must
  // outlive the resolver.
  Result<std::shared_ptr<const Path>> resolve(ibv_pd* domain, const ibv_ah_attr& wanted);

 private:
  std::vector<std::future<void>> lookups_;
};

}  // namespace tactus
