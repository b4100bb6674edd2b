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

#include "server/fabric/peer_directory.h"
#include "server/fabric/system_calls.h"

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

// Creates an anonymous, zero-filled file whose size cannot change.
Result<FileDescriptor> make_shared_memory(uint64_t bytes);

// The peers' arenas. They stay mapped from one mesh to the next, and so do their page tables.
class PeerArenas {
 public:
  // Any worker may call this. The mapping lasts until the next keep_only().
  Result<const Mapping*> map(NodeId peer, int fd);

  // Unmaps the arenas of all but `members`, because a dead peer's memory is freed only when the
  // last process unmaps it. Call it only while there is no mesh.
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

// The descriptors that a worker sends to the worker of the same number on a peer.
struct Offer {
  PeerHello hello;
  FileDescriptor arena;
  FileDescriptor ring;    // The sender writes to this ring.
  FileDescriptor wakeup;  // An eventfd, by which the sender wakes the receiver.
};

// The functions below use non-blocking Unix sockets in the abstract namespace, and talk only to
// processes of the same user.

Result<FileDescriptor> listen_locally(const std::string& name);

// Connects to the socket `name` and sends an Offer, without waiting for the listener to accept. The
// returned socket hangs up when the listener's side is closed.
Result<FileDescriptor> make_offer(const std::string& name, const PeerHello& hello, int arena,
                                  int ring, int wakeup);

// Returns an empty descriptor if no connection is waiting.
Result<FileDescriptor> accept_locally(int listener);

// Returns nullopt if the offer has not arrived yet.
Result<std::optional<Offer>> take_offer(int socket);

}  // namespace tactus
