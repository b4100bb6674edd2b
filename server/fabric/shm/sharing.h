// Hands memory to another process. Nothing here has a name in a file system, so nothing outlives
// its processes.
#pragma once

#include <cstdint>
#include <future>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "server/fabric/descriptor.h"
#include "server/fabric/roster.h"

namespace tactus {

// A whole file, mapped for reading and writing.
class Mapping {
 public:
  static Result<std::unique_ptr<Mapping>> of(int fd);
  Mapping(char* base, uint64_t size) : base_(base), size_(size) {}
  Mapping(const Mapping&) = delete;
  Mapping& operator=(const Mapping&) = delete;
  ~Mapping();

  char* base() const { return base_; }
  uint64_t size() const { return size_; }

 private:
  char* base_;
  uint64_t size_;
};

// Zero-filled, and sealed at its size.
Result<Descriptor> make_shared_memory(uint64_t bytes);

// The peers' arenas. They stay mapped from one mesh to the next, and so do their page tables.
class PeerArenas {
 public:
  // Any worker. The mapping lasts until the next keep_only().
  Result<const Mapping*> map(NodeId peer, int fd);

  // Between meshes. A dead peer's memory is freed only when the last process unmaps it.
  void keep_only(const std::vector<NodeId>& members);

 private:
  struct Entry {
    uint64_t device = 0;
    uint64_t inode = 0;
    std::unique_ptr<Mapping> mapping;
  };

  void unmap_in_background(std::unique_ptr<Mapping> mapping);

  std::mutex mutex_;
  std::map<NodeId, Entry> entries_;
  std::vector<std::future<void>> unmappings_;
};

// What a worker gives to its counterpart on a peer.
struct Offer {
  Hello hello;
  Descriptor arena;
  Descriptor ring;  // Which the giver writes.
  Descriptor bell;  // An eventfd, which the giver rings.
};

// These use non-blocking Unix sockets in the abstract namespace, and talk only to the same user.

Result<Descriptor> listen_locally(const std::string& name);

// Completes without the listener's help. The socket hangs up when the listener's side is closed.
Result<Descriptor> make_offer(const std::string& name, const Hello& hello, int arena, int ring,
                              int bell);

// No descriptor if nobody is waiting.
Result<Descriptor> accept_locally(int listener);

// Nothing if it has not arrived yet.
Result<std::optional<Offer>> take_offer(int socket);

}  // namespace tactus
