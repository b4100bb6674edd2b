#include "server/fabric/shm/shm_link.h"

#include <sys/eventfd.h>

#include "server/fabric/remote_op.h"

namespace tactus {
namespace {

// The most that one poll reads from a ring, so that it is short and the writer gets room back
// early.
constexpr size_t kMaxPieceBytes = Ring::kCapacity / 4;

Ring& ring_in(const Mapping& mapping) { return *reinterpret_cast<Ring*>(mapping.base()); }

}  // namespace

Result<std::unique_ptr<ShmLink>> ShmLink::create(NodeId peer, Poller& poller) {
  TACTUS_TRY_ASSIGN(FileDescriptor file, make_shared_memory(sizeof(Ring)));
  TACTUS_TRY_ASSIGN(std::unique_ptr<Mapping> ring, Mapping::of(file.get()));
  TACTUS_TRY_ASSIGN(FileDescriptor wakeup, make_eventfd());
  return std::make_unique<ShmLink>(peer, poller, std::move(file), std::move(ring),
                                   std::move(wakeup));
}

ShmLink::ShmLink(NodeId peer, Poller& poller, FileDescriptor ring_file,
                 std::unique_ptr<Mapping> ring, FileDescriptor wakeup)
    : LinkBase(peer),
      poller_(poller),
      ring_file_(std::move(ring_file)),
      own_ring_(std::move(ring)),
      own_wakeup_(std::move(wakeup)),
      writer_(ring_in(*own_ring_)) {}

ShmLink::~ShmLink() {
  writer_.ring().closed.store(true);
  // Closing is not enough for epoll while another process holds the same file.
  poller_.forget(peer_wakeup_.get());
  poller_.forget(peer_socket_.get());
  poller_.forget(own_socket_.get());
}

Result<void> ShmLink::offer(const std::string& socket_name, const PeerHello& hello, int arena_fd) {
  const FileDescriptor ring_file = std::move(ring_file_);
  TACTUS_TRY_ASSIGN(own_socket_,
                    make_offer(socket_name, hello, arena_fd, ring_file.get(), own_wakeup_.get()));
  return poller_.watch(own_socket_.get(), EPOLLRDHUP, raw(peer()));
}

Result<void> ShmLink::accept(FileDescriptor socket, Offer offer, PeerArenas& arenas) {
  TACTUS_TRY_ASSIGN(peer_ring_, Mapping::of(offer.ring.get()));
  if (peer_ring_->size() != sizeof(Ring)) {
    return Error{ErrorCode::kCorrupt,
                 "the peer's ring has another size; run one release throughout"};
  }
  TACTUS_TRY_ASSIGN(peer_arena_, arenas.map(peer(), offer.arena.get()));
  peer_socket_ = std::move(socket);
  peer_wakeup_ = std::move(offer.wakeup);
  TACTUS_TRY(poller_.watch(peer_socket_.get(), EPOLLRDHUP, raw(peer())));
  // Every write to an eventfd is a new edge for epoll, so the eventfd never needs reading.
  TACTUS_TRY(poller_.watch(peer_wakeup_.get(), EPOLLIN | EPOLLET, kWakeupTag));
  reader_.emplace(ring_in(*peer_ring_));
  return {};
}

bool ShmLink::post(std::span<const RemoteOp> ops, uint64_t ticket) {
  if (is_up()) return perform_batch(ops);
  early_.push_back({{ops.begin(), ops.end()}, ticket});
  return false;
}

// The peer's arena stays mapped after the view ends, so only this check keeps an evicted node out
// of it.
bool ShmLink::peer_is_in_view() {
  if (reader_->ring().closed.load()) hang_up();
  return !hung_up_;
}

bool ShmLink::perform_batch(std::span<const RemoteOp> ops) {
  if (!peer_is_in_view()) return false;
  char* arena = peer_arena_->base();
  for (const RemoteOp& op : ops) {
    if (!is_allowed(op, peer_arena_->size())) {
      fail(refusal_of(op, peer_arena_->size()));
      return false;
    }
    __builtin_prefetch(arena + raw(op.offset));
  }
  for (const RemoteOp& op : ops) perform(op, arena, op.result);
  // Checks again: this thread may have been paused, and then have read what a later view wrote.
  return peer_is_in_view();
}

void ShmLink::send(std::string_view head, std::string_view body) {
  const size_t size = head.size() + body.size();
  char* out = overflow_.empty() ? writer_.reserve(kFrameHeaderBytes + size) : nullptr;
  if (out == nullptr) out = overflow_.push(kFrameHeaderBytes + size);
  write_raw(write_raw(write_frame_header(out, FrameKind::kMessage, size), head), body);
}

bool ShmLink::flush() {
  while (!overflow_.empty()) {
    const size_t written = writer_.write_some(overflow_.front());
    if (written == 0) break;
    overflow_.pop(written);
  }
  if (!writer_.publish()) return false;
  if (claim_wake_up(writer_.ring().reader_asleep)) wake_peer();
  return true;
}

bool ShmLink::receive_now(FabricEvents& events) {
  for (const EarlyBatch& batch : std::exchange(early_, {})) {
    if (is_up() && !failed() && perform_batch(batch.ops)) events.on_complete(batch.ticket);
  }
  const std::string_view piece = is_up() ? reader_->peek().substr(0, kMaxPieceBytes) : "";
  if (piece.empty()) {
    if (hung_up_) fail("the peer has stopped or left the view");
    return true;
  }
  const auto deliver = [&](FrameKind kind, std::string_view message) {
    if (kind != FrameKind::kMessage) return false;
    events.on_message(peer(), message);
    return true;
  };
  if (!frames_.feed(piece, deliver)) fail("the peer sent a damaged frame");
  reader_->take(piece.size());
  if (claim_wake_up(reader_->ring().writer_asleep)) wake_peer();
  return true;
}

bool ShmLink::arm() {
  if (hung_up_ || writer_.has_unpublished()) return false;
  if (!overflow_.empty()) {
    writer_.ring().writer_asleep.store(true);
    if (!writer_.is_full()) return false;
  }
  if (!is_up()) return true;
  reader_->ring().reader_asleep.store(true);
  return early_.empty() && reader_->peek().empty();
}

void ShmLink::disarm() {
  writer_.ring().writer_asleep.store(false, std::memory_order_relaxed);
  if (is_up()) reader_->ring().reader_asleep.store(false, std::memory_order_relaxed);
}

void ShmLink::wake_peer() { eventfd_write(own_wakeup_.get(), 1); }

}  // namespace tactus
