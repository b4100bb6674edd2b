// What a node reads back from its disk.
#include "server/durable/storage.h"
#include "server/epoch/write_record.h"
#include "tactus/limits.h"
#include "tests/fuzz/target.h"
#include "tests/sim/models/sim_disk.h"

namespace tactus::fuzz {
namespace {

constexpr NodeId kNode{1};
constexpr Epoch kEpoch{5};

bool run_records(std::string_view chunk) {
  for (Reader in(chunk); !in.empty();) {
    const WriteRecord record = decode_record(in, kEpoch);
    if (!in.ok()) return false;
    expect(record.key.size() <= kMaxKeyBytes && record.partition <= kEverywhere &&
               record.offset + record.bytes.size() <= kMaxValueBytes,
           "a record is within the limits");
    Buffer written;
    encode_record(record, kEpoch, written);
    Reader back(written.view());
    const WriteRecord again = decode_record(back, kEpoch);
    const auto fields = [](const WriteRecord& one) {
      return std::tuple(one.kind, one.partition, one.table, one.key, one.version, one.follows,
                        one.bytes, one.offset, one.amount);
    };
    expect(back.ok() && back.empty() && fields(again) == fields(record),
           "a record survives being written out");
  }
  return true;
}

std::string records_seed() {
  Buffer chunk;
  Version version = first_version_of(kEpoch);
  for (const WriteKind kind :
       {WriteKind::kPut, WriteKind::kPatch, WriteKind::kAdd, WriteKind::kErase}) {
    const Version follows = std::exchange(version, next(version));
    encode_record({kind, PartitionId{3}, TableId{300}, "key", version, follows, "12", 1, -7},
                  kEpoch, chunk);
  }
  encode_record({.version = first_version_of(Epoch{2})}, kEpoch, chunk);
  return std::string(chunk.view());
}

// A data folder as one input: a run of items, each a kind and a string.
enum class Item : uint8_t { kPiece, kSealedPiece, kHead, kCheckpointChunk };

std::string sealed(std::string_view structure) {
  Buffer copy(structure);
  return std::string(copy.size() < sizeof(uint64_t) ? structure : durable::finish_structure(copy));
}

uint64_t file_of(std::string_view head) {
  const Result<durable::Head> decoded = durable::decode_head(head, "");
  return decoded.ok() ? std::max<uint64_t>(decoded->checkpoint_file, 1) : 1;
}

void store_items(std::string_view items, SimDisk& disk) {
  std::vector<std::string> pieces;
  std::string head;
  bool has_file = false;
  for (Reader in(items); !in.empty();) {
    const auto kind = in.fixed<Item>();
    const std::string_view bytes = in.sized();
    if (kind == Item::kHead) {
      const std::vector<std::string_view> views(pieces.begin(), pieces.end());
      head = sealed(bytes);
      expect(disk.append_entry(head, views).ok(), "an entry can be stored");
      pieces.clear();
    } else if (kind == Item::kCheckpointChunk) {
      expect((std::exchange(has_file, true) || disk.begin_file(file_of(head)).ok()) &&
                 disk.append_chunk(sealed(bytes)).ok(),
             "a chunk can be stored");
    } else {
      pieces.emplace_back(kind == Item::kSealedPiece ? sealed(bytes) : bytes);
    }
  }
  expect(!has_file || disk.finish_file().ok(), "a checkpoint can be stored");
}

bool run_log(std::string_view items) {
  SimDisk disk(1);
  store_items(items, disk);
  const auto storage = Storage::open(disk, kNode, 1);
  if (!storage.ok()) return false;
  Epoch last = (*storage)->opened_state().checkpoint;
  const auto visit_epoch = [&](Epoch epoch, std::span<const std::string_view> /*chunks*/) {
    expect(epoch > std::exchange(last, epoch), "the log's epochs rise");
    return Result<void>();
  };
  return (*storage)->read_checkpoint(0, 1, [](std::string_view) { return Result<void>(); }).ok() &&
         (*storage)->read_log(visit_epoch).ok();
}

// What a real Storage writes, less the heads that nobody reads again.
std::string log_seed() {
  SimDisk disk(1);
  const auto storage = Storage::open(disk, kNode, 1).value();
  const std::array<std::string_view, 2> chunks{"one", "two"};
  expect(storage->record_view("cluster", ViewNumber{1}).ok() && storage->begin_checkpoint().ok() &&
             storage->append_checkpoint("rows").ok() && storage->finish_checkpoint(Epoch{1}).ok() &&
             storage->prepare(Epoch{2}, Epoch{1}, chunks).ok() &&
             storage->prepare(Epoch{4}, Epoch{2}, {}).ok(),
         "a folder can be written");
  Buffer items;
  const auto add = [&](Item kind, std::string_view bytes) {
    items.put_fixed(kind);
    items.put_sized(bytes);
    return Result<void>();
  };
  const Disk::LastEntry last = disk.last_entry().value();
  for (uint64_t number = 1; number <= last.number; ++number) {
    (void)disk.read_entries(
        number, number, [&](uint64_t /*number*/, Disk::Pieces pieces) -> Result<void> {
          for (const std::string_view piece : pieces) {
            const bool is_sealed = piece.size() > sizeof(uint64_t) && sealed(piece) == piece;
            TACTUS_TRY(add(is_sealed ? Item::kSealedPiece : Item::kPiece, piece));
          }
          return Result<void>();
        });
    (void)add(Item::kHead, number == last.number ? last.head : "");
  }
  (void)disk.read_chunks(file_of(last.head), 0, 1, 2,
                         [&](uint64_t /*number*/, std::string_view chunk) {
                           return add(Item::kCheckpointChunk, chunk);
                         });
  return std::string(items.view());
}

}  // namespace

std::vector<Target> storage_targets() {
  return {{"records", 200000, {records_seed()}, run_records},
          {"log", 50000, {log_seed()}, run_log}};
}

}  // namespace tactus::fuzz
