// Makes the tcp fabric's connections, on a thread of its own, and hands them to the workers.
#pragma once

#include <sys/socket.h>

#include <functional>
#include <list>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <thread>
#include <utility>

#include "common/clock.h"
#include "server/fabric/peer_directory.h"
#include "server/fabric/system_calls.h"

namespace tactus {

// Of two nodes, the one with the lower id dials. Each side sends a PeerHello with the other's
// secret before anything else.
class TcpConnector {
 public:
  // Is given a socket that is ready for frames, or the reason why there will be none. It is called
  // once for each peer and worker, on any thread.
  using Receiver = std::function<void(NodeId peer, unsigned worker, Result<FileDescriptor> socket)>;

  static Result<std::unique_ptr<TcpConnector>> listen(const std::string& address, Duration timeout);
  TcpConnector(FileDescriptor listener, FileDescriptor wakeup, Duration timeout);
  ~TcpConnector();

  // The bound address as the bytes of a sockaddr, for the connection info.
  const std::string& address() const { return address_; }

  // From open() to close(), incoming connections that `directory` admits are kept. All others are
  // dropped.
  void open(const PeerDirectory& directory, Receiver receiver);
  void connect();  // Starts dialling. Call it after PeerDirectory::add_peers().
  void close();

 private:
  using LinkId = std::pair<NodeId, unsigned>;  // A peer and a worker.

  struct Handshake {
    FileDescriptor socket;
    Instant deadline;
    bool dialled = false;
    LinkId link{};
    PeerHello received{};
    size_t received_bytes = 0;
    bool sent = false;

    bool has_received() const { return received_bytes == sizeof received; }
  };

  void run();
  void wait(std::unique_lock<std::mutex>& lock);
  void accept_connections();
  Result<FileDescriptor> dial(NodeId peer) const;
  bool advance(Handshake& handshake);
  Result<void> exchange_hellos(Handshake& handshake);
  void finish(LinkId link, Result<FileDescriptor> socket);

  const FileDescriptor listener_;
  const FileDescriptor wakeup_;
  const Duration timeout_;
  std::string address_;

  std::mutex mutex_;
  const PeerDirectory* directory_ = nullptr;
  Receiver receiver_;
  std::set<LinkId> pending_;
  Instant deadline_ = kNever;  // For the links in `pending_`; set by connect().
  std::list<Handshake> handshakes_;
  Instant accept_after_{};
  bool stopping_ = false;

  std::thread thread_;
};

}  // namespace tactus
