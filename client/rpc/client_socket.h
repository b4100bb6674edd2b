// A stream of bytes to HOST:PORT, over TCP and perhaps TLS, that never blocks.
#pragma once

#include <poll.h>

#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "client/rpc/fork_safety.h"
#include "client/rpc/name_lookup.h"
#include "client/rpc/tls_session.h"
#include "common/bytes.h"
#include "common/clock.h"

namespace tactus {

// Not thread-safe. Each error's message is a clause about the server, such as "it closed the
// connection", and is final.
class ClientSocket {
 public:
  // How long a server may leave a step of connecting unanswered.
  static constexpr Duration kConnectTimeout = std::chrono::seconds(2);

  ClientSocket(const Address& server, const TlsContext& tls);

  // What to wait for before the next call of connect(), receive() or flush().
  pollfd to_poll() const;
  Instant due() const;

  // Goes on making the TCP connection, to each address of the host in turn.
  Result<void> connect();
  bool connected() const { return connected_; }

  // Once connected. Fills some of `bytes`, and returns how much; zero if nothing has arrived.
  Result<size_t> receive(std::span<char> bytes);
  bool has_read_ahead() const { return read_ahead_; }  // If not, poll() tells when to receive().

  // send() only queues. A failure to flush() is left for receive() to report, after all that has
  // arrived.
  bool can_send() const { return connected_ && (!tls_ || tls_->established()); }
  void send(std::string_view bytes);
  void flush();
  size_t unsent_bytes() const { return plain_.size() + outgoing_.size() - flushed_; }

  uint64_t received_bytes() const { return received_; }

  // Grows when bytes arrive, and when the other end takes in some of a backlog. An answer cannot be
  // expected sooner than a large request has crossed a slow network.
  uint64_t signs_of_life();

 private:
  void dial(const Endpoint& endpoint);
  void finish_dial();
  Result<size_t> receive_raw(std::span<char> bytes);

  NameLookup lookup_;
  size_t next_endpoint_ = 0;
  int dial_failure_ = 0;  // An errno.
  Instant dial_deadline_ = kNever;
  PrivateDescriptor socket_;
  bool connected_ = false;
  bool read_ahead_ = false;
  std::optional<TlsSession> tls_;

  Buffer plain_;  // Waits to be encrypted.
  Buffer outgoing_;
  size_t flushed_ = 0;  // Of `outgoing_`.

  uint64_t received_ = 0;
  uint64_t sent_ = 0;
  uint64_t backlog_moves_ = 0;
  std::optional<uint64_t> acknowledged_at_backlog_;  // As of the last signs_of_life().
};

}  // namespace tactus
