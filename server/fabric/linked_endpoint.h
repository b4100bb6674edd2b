// What the fabrics' endpoints share: one link for each peer, until that link fails.
#pragma once

#include <algorithm>
#include <array>
#include <bitset>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "common/log.h"
#include "server/fabric/fabric.h"

namespace tactus {

// One worker's connection to one peer. It may fail at any time, even inside a handler, so failing
// only marks it. It is reported and destroyed at the end of a poll, when nothing is using it.
class LinkBase {
 public:
  explicit LinkBase(NodeId peer) : peer_(peer) {}
  LinkBase(const LinkBase&) = delete;
  LinkBase& operator=(const LinkBase&) = delete;

  NodeId peer() const { return peer_; }
  bool failed() const { return !failure_.empty(); }
  const std::string& failure() const { return failure_; }

  // Marks the link as failed. If it has failed already, the earlier cause is kept.
  void fail(std::string_view cause) {
    if (!failed()) failure_ = cause;
  }
  void fail_unless(const Result<void>& result) {
    if (!result.ok()) fail(result.error().message);
  }

 private:
  NodeId peer_;
  std::string failure_;
};

// Link is a LinkBase with post(), send(), flush() and backlog_bytes(); its flush() says whether it
// moved anything.
template <typename Link>
class LinkedEndpoint : public Endpoint {
 public:
  bool post(NodeId peer, std::span<const RemoteOp> ops, uint64_t ticket) final {
    if (ops.empty()) return true;
    Link* link = live_link(peer);
    return link != nullptr && link->post(ops, ticket);
  }

  void send(NodeId peer, std::string_view head, std::string_view body) final {
    TACTUS_CHECK(head.size() + body.size() <= kMaxMessageBytes);
    if (Link* link = live_link(peer)) link->send(head, body);
  }

  void flush() final { flush_links(); }

  size_t backlog_bytes() const final {
    size_t bytes = 0;
    for (const auto& link : links_) bytes += link->backlog_bytes();
    return bytes;
  }

  // Null once the link has failed.
  Link* live_link(NodeId peer) const {
    TACTUS_CHECK(raw(peer) <= kMaxNodeId && linked_[raw(peer)]);
    Link* link = by_peer_[raw(peer)];
    return link != nullptr && !link->failed() ? link : nullptr;
  }

 protected:
  const std::vector<std::unique_ptr<Link>>& links() const { return links_; }

  void add_link(std::unique_ptr<Link> link) {
    by_peer_.at(raw(link->peer())) = link.get();
    linked_.set(raw(link->peer()));
    links_.push_back(std::move(link));
  }

  // A derived class calls this in its destructor if the links use its members.
  void destroy_links() { links_.clear(); }

  bool flush_links() {
    bool moved = false;
    for (const auto& link : links_) moved |= !link->failed() && link->flush();
    return moved;
  }

  bool has_failure() const { return first_failed() != links_.end(); }

  bool report_failures(FabricEvents& events) {
    bool any = false;
    for (auto found = first_failed(); found != links_.end(); found = first_failed()) {
      const NodeId peer = (*found)->peer();
      const std::string cause = (*found)->failure();
      by_peer_[raw(peer)] = nullptr;
      links_.erase(found);
      events.on_failure(peer, cause);
      any = true;
    }
    return any;
  }

 private:
  auto first_failed() const {
    return std::ranges::find_if(links_, [](const auto& link) { return link->failed(); });
  }

  std::vector<std::unique_ptr<Link>> links_;
  std::array<Link*, kMaxNodeId + 1> by_peer_{};
  std::bitset<kMaxNodeId + 1> linked_;
};

}  // namespace tactus
