// Changes the bytes of rows, keeping their before-images.
#pragma once

#include <array>
#include <deque>

#include "server/epoch/history.h"
#include "server/epoch/write_record.h"
#include "server/store/store.h"

namespace tactus {

// A row that may be absent, and can then leave its index once the horizon has reached `epoch`.
struct Grave {
  RowRef ref;
  PartitionId partition{};
  Epoch epoch{};
};

// One thread's means of writing to a store.
class RowWriter {
 public:
  RowWriter(Store& store, History& history);

  Arena& arena() const { return arena_; }
  Allocator& allocator() { return allocator_; }
  IndexCache& indexes() { return indexes_; }
  std::deque<Grave>& graves() { return graves_; }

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

  // With no other thread running.
  void restore(const Image& image);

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
  void bury(Row& row, PartitionId partition, Epoch epoch);

  Arena& arena_;
  History& history_;
  Allocator allocator_;
  IndexCache indexes_;
  std::array<ImageBlock, 4> blocks_;  // By epoch, of which at most two are being written.
  std::deque<Grave> graves_;
};

// Stops the process: a write that has been decided cannot be refused, and the headroom is gone.
[[noreturn]] void out_of_headroom();

}  // namespace tactus
