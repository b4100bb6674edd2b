#include "server/peer/request_handlers.h"

#include "common/log.h"

namespace tactus {

void RequestHandlers::add(RequestKind kind, Handler handler, Blocking blocking) {
  TACTUS_CHECK(raw(kind) < entries_.size() && !entries_[raw(kind)].handler);
  entries_[raw(kind)] = {std::move(handler), blocking};
}

void RequestHandlers::add_deferrable(RequestKind kind, Handler handler) {
  add(kind, std::move(handler));
  entries_[raw(kind)].deferrable = true;
}

Result<void> RequestHandlers::serve(NodeId peer, std::string_view requests, Blocking allowed,
                                    Buffer& replies) const {
  const Result<size_t> served = serve_within({}, peer, requests, allowed, replies);
  return served.ok() ? Result<void>() : served.error();
}

Result<size_t> RequestHandlers::serve_within(ReplyLimit limit, NodeId peer,
                                             std::string_view requests, Blocking allowed,
                                             Buffer& replies) const {
  for (Reader in(requests); !in.empty();) {
    const size_t answered = requests.size() - in.rest().size();
    const size_t reply_bytes = replies.size();
    const auto kind = in.fixed<uint8_t>();
    const auto refusal = [kind](std::string_view fault) {
      return Error{ErrorCode::kCorrupt, fmt::format("its request of kind {} has {}", kind, fault)};
    };
    if (kind >= entries_.size() || !entries_[kind].handler) return refusal("no handler here");
    const Entry& entry = entries_[kind];
    if (entry.blocking > allowed) return refusal("come in a message that may not block");
    if (entry.deferrable && reply_bytes > limit.bytes) return answered;
    const Result<void> served = entry.handler(peer, in, replies);
    if (!served.ok()) return refusal(served.error().message);
    if (entry.deferrable && replies.size() > limit.bytes && !limit.may_overshoot) {
      replies.advance_to(replies.data() + reply_bytes);
      return answered;
    }
  }
  return requests.size();
}

Error malformed_request(std::string_view fault) {
  return {ErrorCode::kCorrupt, std::string(fault)};
}

}  // namespace tactus
