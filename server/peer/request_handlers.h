// The table that says who answers each kind of request from a peer.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <string_view>

#include "common/bytes.h"
#include "common/ids.h"
#include "tactus/result.h"

namespace tactus {

// The first byte of a request. Each subsystem defines its own kinds, beside its handlers. The
// numbers are part of the fabric's format; docs/formats.md lists those that are taken.
enum class RequestKind : uint8_t {};

// Whether a handler may suspend its fiber. Such a request must come from Round::blocking_request().
enum class Blocking : uint8_t { kNo, kYes };

// How large the replies to one message may grow. It binds only requests that may be deferred.
struct ReplyLimit {
  size_t bytes = SIZE_MAX;
  bool may_overshoot = true;  // The reply that passes the limit is kept, so at least one is.
};

// Belongs to one worker in one view.
class RequestHandlers {
 public:
  // Reads one request, less its kind, and appends the reply if that kind has one. A handler checks
  // every field before it acts, and returns malformed_request() if one is out of range.
  using Handler = std::function<Result<void>(NodeId peer, Reader& request, Buffer& reply)>;

  // The kind must not have a handler yet.
  void add(RequestKind kind, Handler handler, Blocking blocking = Blocking::kNo);

  // For a kind whose reply may be large. Its reply may be dropped and the request served again, so
  // it must take no lock. Nor may any request that shares a round with it.
  void add_deferrable(RequestKind kind, Handler handler);

  // Answers each request of a message, in order, up to the first that is malformed. `allowed` is
  // kYes only in a fiber.
  Result<void> serve(NodeId peer, std::string_view requests, Blocking allowed,
                     Buffer& replies) const;

  // The same, but stops at the limit. Returns the bytes of the requests that it has answered.
  Result<size_t> serve_within(ReplyLimit limit, NodeId peer, std::string_view requests,
                              Blocking allowed, Buffer& replies) const;

 private:
  struct Entry {
    Handler handler;
    Blocking blocking = Blocking::kNo;
    bool deferrable = false;
  };

  std::array<Entry, 32> entries_;  // By kind.
};

// `fault` completes the sentence "the request has ...".
Error malformed_request(std::string_view fault);

// Fails with malformed_request(fault) unless the condition holds.
inline Result<void> require_field(bool in_range, std::string_view fault) {
  return in_range ? Result<void>() : malformed_request(fault);
}

// Fails if the request ended before the fields that have been read from it.
inline Result<void> require_whole(const Reader& request) {
  return require_field(request.ok(), "too few bytes");
}

}  // namespace tactus
