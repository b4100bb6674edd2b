#include "server/fabric/framed_stream.h"

#include <algorithm>

#include "server/fabric/remote_op.h"

namespace tactus {
namespace {

// A longer batch takes several requests, which bounds the size of a reply.
constexpr size_t kMaxOpsPerRequest = 64;

struct WireOp {
  uint32_t kind = 0;  // 0 for READ, 1 for CAS.
  uint32_t size = 0;
  Offset offset{};
  uint64_t expected = 0;
  uint64_t desired = 0;
};

RemoteOp read_op(Reader& reader) {
  const auto wire = reader.fixed<WireOp>();
  if (wire.kind > raw(RemoteOp::Kind::kCas)) reader.fail();
  return {static_cast<RemoteOp::Kind>(wire.kind),
          wire.size,
          wire.offset,
          nullptr,
          wire.expected,
          wire.desired};
}

}  // namespace

void FramedStream::request(std::span<const RemoteOp> ops, uint64_t ticket) {
  while (!ops.empty()) {
    const std::span<const RemoteOp> part = ops.first(std::min(ops.size(), kMaxOpsPerRequest));
    char* out = push_frame(outgoing_, FrameKind::kRequest, part.size() * sizeof(WireOp));
    for (const RemoteOp& op : part) {
      out = write_fixed(out, WireOp{raw(op.kind), op.size, op.offset, op.expected, op.desired});
      awaited_.push({op.result, op.size, &op == &part.back(), &op == &ops.back(), ticket});
    }
    ops = ops.subspan(part.size());
  }
}

Result<void> FramedStream::receive(std::string_view piece, FabricEvents& events) {
  const auto handle = [&](FrameKind kind, std::string_view payload) {
    switch (kind) {
      case FrameKind::kMessage:
        events.on_message(peer_, payload);
        return true;
      case FrameKind::kRequest:
        return serve(payload);
      case FrameKind::kReply:
        return complete(payload, events);
    }
    return false;
  };
  if (reader_.feed(piece, handle)) return {};
  return Error{ErrorCode::kCorrupt, refusal_.empty() ? "the peer sent a damaged frame" : refusal_};
}

bool FramedStream::serve(std::string_view request) {
  if (request.empty() || request.size() > kMaxOpsPerRequest * sizeof(WireOp)) return false;
  size_t reply_bytes = 0;
  for (Reader reader(request); !reader.empty();) {
    const RemoteOp op = read_op(reader);
    if (!reader.ok()) return false;
    if (!is_allowed(op, memory_.size)) {
      refusal_ = refusal_of(op, memory_.size);
      return false;
    }
    __builtin_prefetch(memory_.base + raw(op.offset));
    reply_bytes += op.size;
  }
  char* out = push_frame(outgoing_, FrameKind::kReply, reply_bytes);
  for (Reader reader(request); !reader.empty();) {
    const RemoteOp op = read_op(reader);
    perform(op, memory_.base, out);
    out += op.size;
  }
  return true;
}

bool FramedStream::complete(std::string_view reply, FabricEvents& events) {
  Reader reader(reply);
  AwaitedResult awaited;
  while (!awaited.ends_request) {
    if (awaited_.empty()) return false;
    awaited = awaited_.pop();
    write_raw(static_cast<char*>(awaited.result), reader.take(awaited.size));
  }
  if (!reader.ok() || !reader.empty()) return false;
  if (awaited.ends_batch) events.on_complete(awaited.ticket);
  return true;
}

}  // namespace tactus
