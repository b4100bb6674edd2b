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
#include "server/fabric/descriptor.h"
#include "server/fabric/roster.h"

namespace tactus {

// Of two nodes the lower dials. Each shows the other's secret before anything else is sent.
class Switchboard {
 public:
  // Gets a socket that is ready for frames, or why there will be none: once for each peer and
  // worker, on any thread.
  using Receiver = std::function<void(NodeId peer, unsigned worker, Result<Descriptor> socket)>;

  static Result<std::unique_ptr<Switchboard>> listen(const std::string& address, Duration patience);
  Switchboard(Descriptor listener, Descriptor bell, Duration patience);
  ~Switchboard();

  // For the card.
  const std::string& address() const { return address_; }

  // From open() to close(), callers that the roster admits are kept; all others are dropped.
  void open(const Roster& roster, Receiver receiver);
  void connect();  // Once the roster has its cards.
  void close();

 private:
  using Line = std::pair<NodeId, unsigned>;  // A peer and a worker.

  struct Handshake {
    Descriptor socket;
    Instant deadline;
    bool dialled = false;
    Line line{};
    Hello heard{};
    size_t heard_bytes = 0;
    bool greeted = false;

    bool has_heard() const { return heard_bytes == sizeof heard; }
  };

  void run();
  void wait(std::unique_lock<std::mutex>& lock);
  void accept_callers();
  Result<Descriptor> dial(NodeId peer) const;
  bool advance(Handshake& handshake);
  Result<void> exchange_greetings(Handshake& handshake);
  void settle(Line line, Result<Descriptor> socket);

  const Descriptor listener_;
  const Descriptor bell_;
  const Duration patience_;
  std::string address_;

  std::mutex mutex_;
  const Roster* roster_ = nullptr;
  Receiver receiver_;
  std::set<Line> unsettled_;
  Instant deadline_ = kNever;  // For those; set by connect().
  std::list<Handshake> handshakes_;
  Instant accept_after_{};
  bool stopping_ = false;

  std::thread thread_;
};

}  // namespace tactus
