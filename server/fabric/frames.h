// Cuts a stream of bytes into frames: a 32-bit header of size and kind, then the payload.
#pragma once

#include <algorithm>
#include <cstdint>
#include <string_view>

#include "common/bytes.h"
#include "server/fabric/fabric.h"
#include "server/fabric/queues.h"

namespace tactus {

enum class FrameKind : uint8_t { kMessage = 1, kRequest = 2, kReply = 3 };

inline constexpr size_t kFrameHeaderBytes = sizeof(uint32_t);
inline constexpr unsigned kFrameSizeBits = 28;
static_assert(kMaxMessageBytes < size_t{1} << kFrameSizeBits);

inline char* write_frame_header(char* out, FrameKind kind, size_t payload_bytes) {
  return write_fixed(out,
                     static_cast<uint32_t>(size_t{raw(kind)} << kFrameSizeBits | payload_bytes));
}

// Returns where the payload goes.
inline char* push_frame(ByteQueue& queue, FrameKind kind, size_t payload_bytes) {
  return write_frame_header(queue.push(kFrameHeaderBytes + payload_bytes), kind, payload_bytes);
}

class FrameReader {
 public:
  // Takes the next piece of the stream, and calls `handle(kind, payload)` for each frame that it
  // completes. Only a frame that spans pieces is copied. Returns false, for good, if a frame is too
  // large or `handle` returns false.
  template <typename Handler>
  bool feed(std::string_view piece, const Handler& handle) {
    while (!piece.empty()) {
      const size_t whole = frame_bytes(partial_.empty() ? piece : partial_.view());
      if (whole > kFrameHeaderBytes + kMaxMessageBytes) return false;
      if (partial_.empty() && whole <= piece.size()) {
        if (!dispatch(piece.substr(0, whole), handle)) return false;
        piece.remove_prefix(whole);
        continue;
      }
      const size_t missing = whole - partial_.size();
      const size_t taken = std::min(missing, piece.size());
      partial_.advance_to(write_raw(partial_.room(missing), piece.substr(0, taken)));
      piece.remove_prefix(taken);
      if (partial_.size() < frame_bytes(partial_.view())) continue;
      if (!dispatch(partial_.view(), handle)) return false;
      recycle(partial_);
    }
    return true;
  }

 private:
  // The size of the frame that begins at `start`, or that of a header if the header is incomplete.
  static size_t frame_bytes(std::string_view start) {
    return kFrameHeaderBytes + (Reader(start).fixed<uint32_t>() & ((1U << kFrameSizeBits) - 1));
  }

  template <typename Handler>
  static bool dispatch(std::string_view frame, const Handler& handle) {
    Reader reader(frame);
    const auto kind = static_cast<FrameKind>(reader.fixed<uint32_t>() >> kFrameSizeBits);
    return handle(kind, reader.rest());
  }

  Buffer partial_;
};

}  // namespace tactus
