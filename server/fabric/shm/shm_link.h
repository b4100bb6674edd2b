// One worker's connection to one peer through shared memory.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "server/fabric/frames.h"
#include "server/fabric/linked_endpoint.h"
#include "server/fabric/poller.h"
#include "server/fabric/queues.h"
#include "server/fabric/shm/ring.h"
#include "server/fabric/shm/sharing.h"

namespace tactus {

// Each side creates the ring that it writes and the eventfd that it signals, so it can send before
// the other side has answered.
class ShmLink : public LinkBase {
 public:
  // The poller's tag for the peer's eventfd. The tag for the peer's socket, which reports a
  // hang-up, is the peer's node id.
  static constexpr uint32_t kWakeupTag = kMaxNodeId + 1;

  static Result<std::unique_ptr<ShmLink>> create(NodeId peer, Poller& poller);
  ShmLink(NodeId peer, Poller& poller, FileDescriptor ring_file, std::unique_ptr<Mapping> ring,
          FileDescriptor wakeup);
  ~ShmLink();

  Result<void> offer(const std::string& socket_name, const PeerHello& hello, int arena_fd);
  Result<void> accept(FileDescriptor socket, Offer offer, PeerArenas& arenas);
  bool is_up() const { return reader_.has_value(); }

  // Notes that the peer has gone. The link fails once it has delivered what is left in the ring.
  void hang_up() { hung_up_ = true; }

  bool post(std::span<const RemoteOp> ops, uint64_t ticket);
  void send(std::string_view head, std::string_view body);
  bool flush();
  size_t backlog_bytes() const { return overflow_.size(); }

  bool receive(FabricEvents& events) {
    const bool idle = !hung_up_ && (!is_up() || (early_.empty() && reader_->peek().empty()));
    return !idle && !failed() && receive_now(events);
  }

  bool arm();
  void disarm();

 private:
  struct EarlyBatch {
    std::vector<RemoteOp> ops;
    uint64_t ticket = 0;
  };

  bool receive_now(FabricEvents& events);
  bool peer_is_in_view();
  bool perform_batch(std::span<const RemoteOp> ops);
  void wake_peer();

  Poller& poller_;
  FileDescriptor ring_file_;  // Until it is offered.
  std::unique_ptr<Mapping> own_ring_;
  FileDescriptor own_wakeup_;
  FileDescriptor own_socket_;
  RingWriter writer_;
  ByteQueue overflow_;  // What the ring has no room for yet.

  FileDescriptor peer_socket_;
  FileDescriptor peer_wakeup_;
  std::unique_ptr<Mapping> peer_ring_;
  const Mapping* peer_arena_ = nullptr;
  std::optional<RingReader> reader_;
  FrameReader frames_;
  std::vector<EarlyBatch> early_;  // Posted before the peer's arena was mapped.
  bool hung_up_ = false;
};

}  // namespace tactus
