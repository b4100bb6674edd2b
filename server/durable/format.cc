#include "server/durable/format.h"

#include <fmt/core.h>
#include <xxhash.h>

namespace tactus::durable {
namespace {

constexpr size_t kChecksumBytes = sizeof(uint64_t);

uint64_t hash(std::string_view bytes, uint64_t seed = 0) {
  return XXH3_64bits_withSeed(bytes.data(), bytes.size(), seed);
}

std::string_view describe(Kind kind) {
  switch (kind) {
    case Kind::kMarker:
      return "the file TACTUS";
    case Kind::kHead:
      return "the head record";
    case Kind::kPrepared:
      return "a prepared record of the log";
    case Kind::kCheckpointChunk:
      return "a chunk of the checkpoint";
    case Kind::kViewNote:
      return "the file VIEW";
  }
  return "a record";
}

// Calls `each` on the head's fixed-size fields, in their stored order.
template <typename AnyHead, typename Each>
void for_each_number(AnyHead& head, Each each) {
  each(head.node);
  each(head.disk_id);
  each(head.view);
  each(head.committed);
  for (auto* mark : {&head.log_start, &head.log_committed, &head.log_end}) {
    each(mark->epoch);
    each(mark->entry);
    each(mark->bytes);
  }
  each(head.checkpoint);
  each(head.checkpoint_file);
  each(head.checkpoint_chunks);
  each(head.checkpoint_bytes);
}

}  // namespace

void begin_structure(Buffer& out, Kind kind, uint16_t version) {
  out.clear();
  out.put_fixed(uint64_t{0});
  out.put_fixed(version);
  out.put_fixed(kind);
}

std::string_view finish_structure(Buffer& out) {
  write_fixed(out.data(), hash(out.view().substr(kChecksumBytes)));
  return out.view();
}

Result<Reader> open_structure(std::string_view bytes, Kind kind, std::string_view folder) {
  Reader reader(bytes);
  const auto checksum = reader.fixed<uint64_t>();
  if (!reader.ok() || checksum != hash(reader.rest())) {
    return damaged(folder, fmt::format("{} fails its checksum", describe(kind)));
  }
  if (const auto version = reader.fixed<uint16_t>(); version > kFormatVersion) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("data folder {} has format {}, and this Tactus reads up to format {}; "
                             "run the newer Tactus that wrote it",
                             folder, version, kFormatVersion)};
  }
  if (reader.fixed<Kind>() != kind) {
    return damaged(folder, fmt::format("something else is in place of {}", describe(kind)));
  }
  return reader;
}

uint64_t checksum_of(std::span<const std::string_view> chunks) {
  uint64_t checksum = chunks.size();
  for (const std::string_view chunk : chunks) checksum = hash(chunk, checksum);
  return checksum;
}

Error damaged(std::string_view folder, std::string_view what) {
  return {ErrorCode::kCorrupt,
          fmt::format("data folder {} is damaged: {}; rebuild the node from the other copies, or "
                      "restore a backup",
                      folder, what)};
}

std::string_view encode(const Head& head, Buffer& out) {
  begin_structure(out, Kind::kHead);
  for_each_number(head, [&](auto field) { out.put_fixed(field); });
  out.put_sized(head.cluster_id);
  return finish_structure(out);
}

Result<Head> decode_head(std::string_view bytes, std::string_view folder) {
  TACTUS_TRY_ASSIGN(Reader reader, open_structure(bytes, Kind::kHead, folder));
  Head head;
  for_each_number(head, [&]<typename T>(T& field) { field = reader.fixed<T>(); });
  head.cluster_id = reader.sized();
  if (!reader.ok() || !reader.empty()) return damaged(folder, "the head record has the wrong size");
  return head;
}

std::string_view encode(const ViewNote& note, Buffer& out) {
  begin_structure(out, Kind::kViewNote);
  out.put_fixed(note.disk_id);
  out.put_fixed(note.view);
  out.put_fixed(note.stopped_before_entry);
  out.put_sized(note.record);
  return finish_structure(out);
}

Result<ViewNote> decode_view_note(std::string_view bytes, std::string_view folder) {
  TACTUS_TRY_ASSIGN(Reader reader, open_structure(bytes, Kind::kViewNote, folder));
  ViewNote note{reader.fixed<uint64_t>(), reader.fixed<ViewNumber>(), reader.fixed<uint64_t>(),
                std::string(reader.sized())};
  if (!reader.ok() || !reader.empty()) return damaged(folder, "the file VIEW has the wrong size");
  return note;
}

}  // namespace tactus::durable
