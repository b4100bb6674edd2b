// How one worker sends the messages of epochs, and what it knows of its peers' progress.
#pragma once

#include <array>

#include "server/epoch/gate.h"
#include "server/epoch/message_kind.h"
#include "server/fabric/fabric.h"

namespace tactus {

// Belongs to one worker in one view.
class EpochChannel {
 public:
  EpochChannel(const ClusterView& view, EpochGate& gate, Endpoint& endpoint);

  const ClusterView& view() const { return view_; }

  void send(NodeId peer, MessageKind kind, Epoch epoch, std::string_view body);
  void flush() { endpoint_.flush(); }
  size_t backlog_bytes() const { return endpoint_.backlog_bytes(); }
  uint64_t messages_sent() const { return messages_sent_; }

  // The latest epoch that the peer is known to have entered.
  Epoch entered_by(NodeId peer) const { return entered_[raw(peer)]; }

  // Records that the peer has entered the epoch, and makes this node enter it too.
  void note_entered(NodeId peer, Epoch epoch);

 private:
  const ClusterView& view_;
  EpochGate& gate_;
  Endpoint& endpoint_;
  std::array<Epoch, kMaxNodeId + 1> entered_{};  // By node.
  uint64_t messages_sent_ = 0;
};

// One T for each epoch that a worker can be dealing with: the last one that it gathered, the
// closing one, the open one, and one that a peer has already opened. A T is reused four epochs
// later.
template <typename T>
class PerEpoch {
 public:
  T& operator[](Epoch epoch) { return items_[raw(epoch) % items_.size()]; }
  const T& operator[](Epoch epoch) const { return items_[raw(epoch) % items_.size()]; }

  auto begin() { return items_.begin(); }
  auto end() { return items_.end(); }

 private:
  std::array<T, 4> items_{};
};

}  // namespace tactus
