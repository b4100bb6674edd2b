// One write, as it goes to primaries, backups, logs and checkpoints. See docs/formats.md.
#pragma once

#include <optional>
#include <string_view>

#include "common/bytes.h"
#include "server/store/version.h"

namespace tactus {

// The numbers are stored.
enum class WriteKind : uint8_t {
  kPut = 0,  // The whole value.
  kErase = 1,
  kPatch = 2,  // `bytes` replace those at `offset`.
  kAdd = 3,    // `amount` is added to a decimal integer.
};

struct WriteRecord {
  WriteKind kind = WriteKind::kPut;
  PartitionId partition{};
  TableId table{};
  std::string_view key;
  Version version{};
  // For an operation: the version that it follows if that is of the same epoch, otherwise zero.
  Version follows{};
  std::string_view bytes;
  uint32_t offset = 0;
  int64_t amount = 0;
  bool inserts = false;  // A hint: the key was absent at the primary.

  // Operations depend on the row's value, so they are applied in order and exactly once.
  bool is_operation() const { return kind == WriteKind::kPatch || kind == WriteKind::kAdd; }
};

// `epoch` is that of the chunk that the record goes in; zero for a checkpoint or a rebuild.
void encode_record(const WriteRecord& record, Epoch epoch, Buffer& out);

// Fails `in` if the bytes are no record. The result points into them.
WriteRecord decode_record(Reader& in, Epoch epoch);

}  // namespace tactus
