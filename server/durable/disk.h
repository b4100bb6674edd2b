// The device under Storage, passed in so that a simulation can own it.
#pragma once

#include <cstdint>
#include <functional>
#include <span>
#include <string>
#include <string_view>

#include "tactus/result.h"

namespace tactus {

// Stores a journal, whose entries are numbered from 1, and checkpoint files, whose chunks are
// numbered from 0. An entry has a small head and any number of byte strings, its pieces. Only the
// newest entry's head can be read back.
//
// One thread at a time may append entries while one other makes the remaining changes. Reads may
// run on any number of threads, and stop at their visitor's first error, which they return.
class Disk {
 public:
  using Pieces = std::span<const std::string_view>;
  using EntryVisitor = std::function<Result<void>(uint64_t number, Pieces pieces)>;
  using ChunkVisitor = std::function<Result<void>(uint64_t number, std::string_view chunk)>;

  struct LastEntry {
    uint64_t number = 0;  // Zero if there never was one.
    std::string head;
  };

  virtual ~Disk() = default;

  // What error messages call this disk.
  virtual std::string name() const = 0;

  virtual Result<LastEntry> last_entry() const = 0;

  // Appends an entry and syncs it. After a crash or a failure the entry is there whole or not at
  // all.
  virtual Result<void> append_entry(std::string_view head, Pieces pieces) = 0;

  // Visits the entries from `first` through `last`. Fails with kCorrupt if one is missing.
  virtual Result<void> read_entries(uint64_t first, uint64_t last,
                                    const EntryVisitor& visit) const = 0;

  // Frees the space of the entries before `number`, or of most of them. The newest head stays.
  virtual Result<void> drop_entries_before(uint64_t number) = 0;

  // Starts an empty file, and abandons one that was not finished. Ids are from 1.
  virtual Result<void> begin_file(uint64_t id) = 0;
  virtual Result<void> append_chunk(std::string_view chunk) = 0;

  // Syncs the file, which has at least one chunk. Only then can it be read.
  virtual Result<void> finish_file() = 0;

  // Visits the chunks `first`, `first + step` and so on, below `end`. Fails with kCorrupt if the
  // file or one of them is missing.
  virtual Result<void> read_chunks(uint64_t id, uint64_t first, uint64_t step, uint64_t end,
                                   const ChunkVisitor& visit) const = 0;

  // Deletes every other file, an unfinished one too.
  virtual Result<void> drop_files_except(uint64_t id) = 0;

  // The note is a small file beside the journal, and is empty until it is first saved. Saving syncs
  // it, and a crash leaves the old note or the new one.
  virtual Result<std::string> load_note() const = 0;
  virtual Result<void> save_note(std::string_view note) = 0;

  // Writes and syncs about as little as the smallest entry, and changes nothing. It is for the
  // thread that may append entries.
  virtual Result<void> probe() = 0;
};

}  // namespace tactus
