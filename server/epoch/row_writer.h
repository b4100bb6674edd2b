// Changes the bytes of rows, keeping their before-images.
#pragma once

#include <array>

#include "server/epoch/tombstone_queue.h"
#include "server/epoch/version_store.h"
#include "server/epoch/write_record.h"
#include "server/store/store.h"

namespace tactus {

// One thread's means of writing to a store.
class RowWriter {
 public:
  RowWriter(Store& store, VersionStore& versions);

  Arena& arena() const { return arena_; }
  Allocator& allocator() { return allocator_; }
  IndexCache& indexes() { return indexes_; }
  TombstoneQueue& tombstones() { return tombstones_; }

  // Adds the misfits that the writes since the last call have made or mended to the store's
  // estimate.
  void report_misfits() {
    if (misfit_change_ != 0) store_.add_misfit_bytes(std::exchange(misfit_change_, 0));
  }

  // The key's row, or else a new placeholder with this lock word; null if there is no memory.
  struct Ensured {
    RowRef ref;
    bool created = false;
  };
  Ensured ensure_row(TableId table, PartitionId partition, HashedKey key, size_t value_size,
                     uint64_t lock, Budget budget);

  // Writes a record to a row that the caller has made busy, and whose stamp was `before`. Ends the
  // write. Without `undoable`, the write is already committed and no snapshot predates it.
  void write(Row& row, Stamp before, const WriteRecord& record, bool undoable);

  // Writes a record to a row whose lock word its transaction holds, and unlocks the row.
  void install(Row& row, const WriteRecord& record) {
    const Stamp before = row.stamp();
    begin_write(row);
    write(row, before, record, /*undoable=*/true);
    row.lock.store(0, std::memory_order_release);
  }

  // Puts a row back as the image has it. No other thread may be running.
  void restore(const BeforeImage& image);

  // Takes a row that the caller has latched, and whose lock word no transaction holds, out of its
  // index and frees it.
  void remove(Row& row, PartitionId partition);

 private:
  struct ImageBlock {
    Epoch epoch{};
    Buffer* images = nullptr;
  };

  void save_image(Row& row, Stamp before, const WriteRecord& record);
  void replace_value(Row& row, std::string_view value);
  void resize_value(Row& row, std::string_view value);
  void note_tombstone(Row& row, PartitionId partition, Epoch epoch);

  Store& store_;
  Arena& arena_;
  VersionStore& versions_;
  Allocator allocator_;
  IndexCache indexes_;
  std::array<ImageBlock, 4> blocks_;  // By epoch, of which at most two are being written.
  TombstoneQueue tombstones_;
  int64_t misfit_change_ = 0;
};

// Stops the process: a write that has been decided cannot be refused, and the arena has no
// addresses left. Admission rules that out, except for a folder that is loaded under a lower limit
// than it was written with.
[[noreturn]] void out_of_addresses();

}  // namespace tactus
