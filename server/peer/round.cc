#include "server/peer/round.h"

#include <algorithm>

#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kKeptBytes = size_t{32} << 10;
constexpr size_t kKeptOps = kKeptBytes / sizeof(RemoteOp);

// What a reply with a permit usually comes to: one large row, or one page of a scan.
constexpr size_t kExpectedReplyBytes = size_t{1} << 20;

}  // namespace

Round::Round(Peers& peers, LargeReplyObserver observer)
    : peers_(peers),
      ticket_(static_cast<uint32_t>(peers.rounds_.size())),
      observer_(std::move(observer)) {
  peers.rounds_.push_back(this);
}

void Round::read(NodeId node, Offset offset, size_t size, void* result) {
  if (!peers_.is_direct(node)) {
    add(node, RemoteOp::read(offset, size, result));
    return;
  }
  const auto* words = peers_.parts_.arena.at<std::atomic<uint64_t>>(offset);
  for (size_t i = 0; i < size / sizeof(uint64_t); ++i) {
    write_fixed(static_cast<char*>(result) + i * sizeof(uint64_t), words[i].load());
  }
}

void Round::cas(NodeId node, Offset offset, uint64_t expected, uint64_t desired, uint64_t* old) {
  if (!peers_.is_direct(node)) {
    add(node, RemoteOp::cas(offset, expected, desired, old));
    return;
  }
  peers_.parts_.arena.at<std::atomic<uint64_t>>(offset)->compare_exchange_strong(expected, desired);
  *old = expected;
}

void Round::wait() {
  peers_.parts_.scheduler.will_block();
  bool travelled = false;
  for (Lane& each : lanes_) {
    if (!each.ops.empty()) {
      travelled = true;
      peers_.counts_.remote_ops += each.ops.size();
      if (!peers_.parts_.endpoint.post(each.node, each.ops, ticket_)) ++awaited_;
      each.ops.clear();
      each.fenced = false;
    }
    if (!each.requests.empty()) {
      travelled = true;
      each.has_permit = each.expects_large && each.kind == MessageKind::kRequest &&
                        peers_.try_take_permit(each.node);
      send(each);
      ++awaited_;
    }
  }
  if (travelled) ++peers_.counts_.round_trips;
  if (awaited_ == 0) return;
  await_arrivals();
  while (std::exchange(has_deferred_, false)) ask_for_deferred();
}

void Round::send(Lane& to) {
  peers_.send(to.node, std::exchange(to.kind, MessageKind::kRequest),
              to.has_permit ? ticket_ | Peers::kHasPermit : ticket_,
              to.requests.view().substr(to.answered));
}

void Round::ask_for_deferred() {
  const auto deferred = static_cast<unsigned>(
      std::ranges::count_if(lanes_, [](const Lane& each) { return !each.requests.empty(); }));
  if (observer_) observer_(deferred * kExpectedReplyBytes);
  awaited_ = deferred;
  for (const Lane& each : lanes_) {
    if (!each.requests.empty()) peers_.send_with_permit(each.node, *this);
  }
  ++peers_.counts_.round_trips;
  await_arrivals();
}

void Round::send_deferred(NodeId peer) {
  Lane& to = lane(peer);
  to.has_permit = true;
  send(to);
}

void Round::await_arrivals() {
  if (!peers_.traits().flush_late) peers_.parts_.endpoint.flush();
  waiter_ = &peers_.parts_.scheduler.current();
  while (awaited_ > 0) peers_.parts_.scheduler.suspend();
}

void Round::notify() {
  for (Lane& each : lanes_) {
    if (!each.requests.empty()) peers_.notify(each.node, each.requests.view());
    each.requests.clear();
  }
}

void Round::abandon() {
  for (Lane& each : lanes_) {
    each.kind = MessageKind::kRequest;
    each.ops.clear();
    each.requests.clear();
    each.answered = 0;
  }
}

size_t Round::reply_bytes() const {
  size_t bytes = 0;
  for (const Lane& each : lanes_) bytes += each.replies.size();
  return bytes;
}

void Round::release_memory() {
  for (Lane& each : lanes_) {
    each.unread = Reader({});
    each.replies.clear();
    if (each.replies.capacity() > kKeptBytes) each.replies = Buffer();
    if (each.requests.capacity() > kKeptBytes) each.requests = Buffer();
    if (each.ops.capacity() > kKeptOps) each.ops = std::vector<RemoteOp>();
  }
  has_grown_ = false;
}

Round::Lane& Round::lane(NodeId node) {
  for (Lane& each : lanes_) {
    if (each.node == node) return each;
  }
  return lanes_.emplace_back(Lane{.node = node});
}

void Round::add(NodeId node, RemoteOp op) {
  Lane& to = lane(node);
  to.ops.push_back(std::exchange(to.fenced, false) ? op : op.passing_reads());
}

void Round::fence() {
  for (Lane& each : lanes_) each.fenced = !each.ops.empty();
}

void Round::take_replies(NodeId peer, std::string_view replies, bool is_partial) {
  Lane& from = lane(peer);
  if (from.answered == 0) {
    if (from.replies.size() > 2 * kExpectedReplyBytes) from.replies = Buffer();
    from.replies.clear();
  }
  if (is_partial) {
    TACTUS_CHECK(replies.size() >= sizeof(uint32_t));
    const size_t size = replies.size() - sizeof(uint32_t);
    from.answered += Reader(replies.substr(size)).fixed<uint32_t>();
    TACTUS_CHECK(from.answered < from.requests.size());
    replies = replies.substr(0, size);
    has_deferred_ = true;
  } else {
    from.requests.clear();
    from.answered = 0;
  }
  from.replies.put_raw(replies);
  from.expects_large = from.replies.size() > peers_.small_reply_bytes();
  has_grown_ |= from.replies.size() > kKeptBytes;
  if (std::exchange(from.has_permit, false)) peers_.return_permit(peer);
  from.unread = Reader(from.replies.view());
  count_arrival();
}

void Round::count_arrival() {
  TACTUS_CHECK(awaited_ > 0);
  if (--awaited_ == 0) peers_.parts_.scheduler.resume(*waiter_);
}

}  // namespace tactus
