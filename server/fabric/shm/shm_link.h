// One worker's connection to one peer through shared memory.
#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "server/fabric/descriptor.h"
#include "server/fabric/frames.h"
#include "server/fabric/linked_endpoint.h"
#include "server/fabric/queues.h"
#include "server/fabric/shm/ring.h"
#include "server/fabric/shm/sharing.h"

namespace tactus {

// Each side makes the ring that it writes and the bell that it rings, so it can send before the
// other has answered.
class ShmLink : public LinkBase {
 public:
  // The poller's tag for the peer's bell. The tag for its hanging up is its node id.
  static constexpr uint32_t kBellTag = kMaxNodeId + 1;

  static Result<std::unique_ptr<ShmLink>> create(NodeId peer, Poller& poller);
  ShmLink(NodeId peer, Poller& poller, Descriptor ring_file, std::unique_ptr<Mapping> ring,
          Descriptor bell);
  ~ShmLink();

  Result<void> offer(const std::string& socket_name, const Hello& hello, int arena_fd);
  Result<void> accept(Descriptor socket, Offer offer, PeerArenas& arenas);
  bool is_up() const { return reader_.has_value(); }

  // The link fails once it has delivered what the peer left in its ring.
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
  void ring_bell();

  Poller& poller_;
  Descriptor ring_file_;  // Until it is offered.
  std::unique_ptr<Mapping> own_ring_;
  Descriptor own_bell_;
  Descriptor own_socket_;
  RingWriter writer_;
  ByteQueue overflow_;  // What the ring has no room for yet.

  Descriptor peer_socket_;
  Descriptor peer_bell_;
  std::unique_ptr<Mapping> peer_ring_;
  const Mapping* peer_arena_ = nullptr;
  std::optional<RingReader> reader_;
  FrameReader frames_;
  std::vector<EarlyBatch> early_;  // Posted before the peer's arena was mapped.
  bool hung_up_ = false;
};

}  // namespace tactus
