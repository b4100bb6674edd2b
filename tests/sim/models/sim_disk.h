// A Disk in memory that fails as a test tells it to. Its seed decides everything that is random.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "common/random.h"
#include "server/durable/disk.h"

namespace tactus {

// It outlives the node that uses it: destroy the Storage, call crash(), and open a new Storage.
// A "write" is any call that changes the disk. The data of a write that fails may be kept or not.
class SimDisk final : public Disk {
 public:
  explicit SimDisk(uint64_t seed) : state_{.random = Random(seed)} {}

  // A copy is cheap, and independent of the original: keep one to bring back an old disk.
  SimDisk(const SimDisk& other) : state_(other.state_) {}
  SimDisk& operator=(const SimDisk& other);

  // Forgets a random suffix of what was not synced, and may undo the latest deletions. Restores the
  // power and cancels the failures that were ordered; fail_by_chance() stays.
  void crash();

  // The n-th write from now fails, once. The next write is number 1.
  void fail_write(uint64_t n = 1);

  // The n-th sync from now fails, once. Its data can be read until a crash, and perhaps after it.
  void fail_sync(uint64_t n = 1);

  // Each write fails with this probability.
  void fail_by_chance(double probability);

  // The n-th write from now fails, and so does every call after it until crash().
  void lose_power(uint64_t n = 1);
  bool powered() const;

  // Flips one bit that recovery reads: in the newest head, the log or the checkpoint. It may also
  // hit data that a checkpoint has replaced but that is not yet freed. False if nothing is stored.
  bool damage_byte();

  uint64_t writes() const;
  uint64_t syncs() const;
  uint64_t stored_bytes() const;

  std::string name() const override { return "(simulated)"; }
  Result<LastEntry> last_entry() const override;
  Result<void> append_entry(std::string_view head, Pieces pieces) override;
  Result<void> read_entries(uint64_t first, uint64_t last,
                            const EntryVisitor& visit) const override;
  Result<void> drop_entries_before(uint64_t number) override;
  Result<void> begin_file(uint64_t id) override;
  Result<void> append_chunk(std::string_view chunk) override;
  Result<void> finish_file() override;
  Result<void> read_chunks(uint64_t id, uint64_t first, uint64_t step, uint64_t end,
                           const ChunkVisitor& visit) const override;
  Result<void> drop_files_except(uint64_t id) override;
  Result<std::string> load_note() const override;
  Result<void> save_note(std::string_view note) override;
  Result<void> probe() override;

 private:
  using Blob = std::shared_ptr<const std::string>;
  using Blobs = std::vector<Blob>;
  using BlobsByNumber = std::map<uint64_t, Blobs>;

  struct State {
    Random random;

    BlobsByNumber entries;
    uint64_t last_entry = 0;
    uint64_t synced_entry = 0;
    Blobs heads{nullptr};  // Of the entries from synced_entry through last_entry.

    BlobsByNumber files;
    uint64_t unfinished_file = 0;
    std::string note{};

    BlobsByNumber dropped_entries;  // Since the last sync.
    BlobsByNumber dropped_files;

    uint64_t writes = 0;
    uint64_t syncs = 0;
    uint64_t failing_write = 0;
    uint64_t failing_sync = 0;
    uint64_t last_powered_write = UINT64_MAX;
    double failure_chance = 0;
  };

  // These need mutex_.
  Result<void> check_power() const;
  Result<void> write(const std::function<void()>& change);
  Result<void> sync();

  Result<Blobs> copy_entry(uint64_t number) const;
  Result<Blob> copy_chunk(uint64_t id, uint64_t number) const;

  mutable std::mutex mutex_;
  State state_;
};

}  // namespace tactus
