// The structures that a data folder stores. docs/formats.md describes them.
#pragma once

#include <cstdint>
#include <span>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/ids.h"
#include "tactus/result.h"

namespace tactus::durable {

inline constexpr uint16_t kFormatVersion = 1;

enum class Kind : uint16_t {
  kMarker = 1,
  kHead = 2,
  kPrepared = 3,
  kCheckpointChunk = 4,
  kViewNote = 5
};

// To store a structure, call begin_structure(), put its fields in the buffer, and call
// finish_structure(), which adds the checksum and returns the bytes.
void begin_structure(Buffer& out, Kind kind, uint16_t version = kFormatVersion);
std::string_view finish_structure(Buffer& out);

// Checks a stored structure and returns a reader of its fields. Fails with kCorrupt, or with
// kInvalidArgument for a newer format.
Result<Reader> open_structure(std::string_view bytes, Kind kind, std::string_view folder);

// A checksum that depends on the chunks' bytes, boundaries and order.
uint64_t checksum_of(std::span<const std::string_view> chunks);

Error damaged(std::string_view folder, std::string_view what);

// A place in the log.
struct LogMark {
  Epoch epoch{};       // No entry before the place has a later epoch.
  uint64_t entry = 1;  // The first entry after it.
  uint64_t bytes = 0;  // All that was ever logged before it.
};

// Describes the whole folder. Every journal entry carries an up-to-date Head, so any change takes
// one sync, and opening a folder scans nothing.
struct Head {
  NodeId node{};
  uint64_t disk_id = 0;
  std::string cluster_id;
  ViewNumber view{};

  Epoch committed{};
  LogMark log_start;
  LogMark log_committed;  // Where a checkpoint of `committed` would cut the log.
  LogMark log_end;

  Epoch checkpoint{};
  uint64_t checkpoint_file = 0;  // Zero if there is none.
  uint64_t checkpoint_chunks = 0;
  uint64_t checkpoint_bytes = 0;
};

std::string_view encode(const Head& head, Buffer& out);
Result<Head> decode_head(std::string_view bytes, std::string_view folder);

// What a folder keeps of its latest view beyond the number. It is too large to go in every Head.
// The node can start without it.
struct ViewNote {
  uint64_t disk_id = 0;
  ViewNumber view{};
  // After a clean stop, the entry that would have come next in the journal; otherwise zero.
  uint64_t stopped_before_entry = 0;
  std::string record;  // The coordinator's.
};

std::string_view encode(const ViewNote& note, Buffer& out);
Result<ViewNote> decode_view_note(std::string_view bytes, std::string_view folder);

}  // namespace tactus::durable
