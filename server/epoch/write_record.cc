#include "server/epoch/write_record.h"

#include "server/store/short_bytes.h"
#include "tactus/limits.h"

namespace tactus {
namespace {

constexpr uint8_t kKindMask = 3;
constexpr uint8_t kOwnEpoch = 4;  // The version's epoch is stored, and is not the chunk's.
constexpr uint8_t kInserts = 8;
constexpr size_t kMaxFieldBytes = 1 + 8 * kMaxVarintBytes;

uint64_t above_start(Version version, Epoch epoch) {
  return raw(version) - raw(first_version_of(epoch));
}

// Most of a record's numbers take one byte.
[[gnu::always_inline]] inline uint64_t number_from(Reader& in) {
  const std::string_view rest = in.rest();
  if (rest.empty() || static_cast<unsigned char>(rest[0]) >= 0x80) return in.varint();
  return static_cast<unsigned char>(in.take(1)[0]);
}

}  // namespace

void encode_record(const WriteRecord& record, Epoch epoch, Buffer& out) {
  const bool own_epoch = epoch_of(record.version) != epoch;
  char* at = out.room(kMaxFieldBytes + record.key.size() + record.bytes.size());
  *at++ = static_cast<char>(raw(record.kind) | (own_epoch ? kOwnEpoch : 0) |
                            (record.inserts ? kInserts : 0));
  at = write_varint(at, raw(record.table));
  at = write_varint(at, raw(record.partition));
  at = copy_short(write_varint(at, record.key.size()), record.key);
  at = write_varint(at, above_start(record.version, own_epoch ? Epoch{} : epoch));
  if (record.is_operation()) {
    at = write_varint(at,
                      record.follows == Version{} ? 0 : raw(record.version) - raw(record.follows));
  }
  if (record.kind == WriteKind::kPatch) at = write_varint(at, record.offset);
  if (record.kind == WriteKind::kAdd) {
    at = write_fixed(at, record.amount);
  } else if (record.kind != WriteKind::kErase) {
    at = copy_short(write_varint(at, record.bytes.size()), record.bytes);
  }
  out.advance_to(at);
}

[[gnu::flatten]] WriteRecord decode_record(Reader& source, Epoch epoch) {
  Reader in = source;  // Stays in registers.
  WriteRecord record;
  const auto tag = in.fixed<uint8_t>();
  record.kind = static_cast<WriteKind>(tag & kKindMask);
  record.inserts = (tag & kInserts) != 0;
  record.table = static_cast<TableId>(number_from(in));
  record.partition = static_cast<PartitionId>(number_from(in));
  record.key = in.take(number_from(in));
  const Version start = first_version_of((tag & kOwnEpoch) != 0 ? Epoch{} : epoch);
  record.version = Version{raw(start) + number_from(in)};
  if (record.is_operation()) {
    const uint64_t distance = number_from(in);
    if (distance != 0) record.follows = Version{raw(record.version) - distance};
  }
  if (record.kind == WriteKind::kPatch) record.offset = static_cast<uint32_t>(number_from(in));
  if (record.kind == WriteKind::kAdd) {
    record.amount = in.fixed<int64_t>();
  } else if (record.kind != WriteKind::kErase) {
    record.bytes = in.take(number_from(in));
  }
  if (tag > (kKindMask | kOwnEpoch | kInserts) || record.partition > kEverywhere ||
      record.key.size() > kMaxKeyBytes || record.offset + record.bytes.size() > kMaxValueBytes) {
    in.fail();
  }
  source = in;
  return record;
}

}  // namespace tactus
