// What a node keeps in its data folder: its identity, a checkpoint, and the log after it.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/bytes.h"
#include "common/chaos.h"
#include "common/ids.h"
#include "server/durable/format.h"
#include "tactus/result.h"

namespace tactus {

class Disk;

struct FolderIdentity {
  std::string cluster_id;  // Empty until the first view is recorded.
  NodeId node{};
  uint64_t disk_id = 0;
};

// What the folder held when it was opened.
struct StoredState {
  FolderIdentity identity;
  ViewNumber view{};
  Epoch checkpoint{};  // Zero if there is none.
  Epoch prepared{};    // The last epoch in the log, or else the checkpoint's.
  Epoch committed{};   // The highest that a prepared record or the checkpoint shows as committed.
  // The coordinator's record of `view`, or of a later view that a crash kept from being recorded.
  // Empty if the folder has none.
  std::string record{};
  bool stopped_cleanly = false;  // record_stop() was the last change.
};

// A chunk is a run of write records, which this folder does not interpret.
using ChunkVisitor = std::function<Result<void>(std::string_view chunk)>;
using EpochVisitor = std::function<Result<void>(Epoch, std::span<const std::string_view> chunks)>;

// Calls block on the disk. One thread may use the log while another writes a checkpoint. After a
// failed write or sync every later write fails too: a retry that succeeds proves nothing.
class Storage {
 public:
  // Gives an empty folder the identity {"", node, fresh_disk_id}. Fails with kInvalidArgument for
  // another node's folder or a newer format, and with kCorrupt for damage. It scans nothing, so
  // damage within the log or the checkpoint shows only when they are read.
  static Result<std::unique_ptr<Storage>> open(Disk& disk, NodeId node, uint64_t fresh_disk_id,
                                               Chaos* chaos = nullptr);

  const StoredState& opened_state() const { return opened_; }

  // Records that the folder belongs to `cluster_id` and has installed `view`, and syncs.
  // The coordinator's `record` of the view is stored first, unless it is empty.
  Result<void> record_view(std::string_view cluster_id, ViewNumber view,
                           std::string_view record = {});

  // Notes that nothing more will be prepared in the view which record_view() was last given, and
  // syncs. It does nothing unless this object was given a record: a folder that has merely been
  // opened may be an old copy. Call it once no other thread writes.
  Result<void> record_stop();

  // Syncs a few bytes and changes nothing, so that the caller can time the disk.
  Result<void> probe();

  // Appends an epoch's chunks, possibly none, and its prepared record, and syncs. After a crash the
  // epoch is there whole or not at all. Epochs grow from call to call.
  Result<void> prepare(Epoch epoch, Epoch committed, std::span<const std::string_view> chunks);

  // A checkpoint replaces the last one, and the log through its epoch, only when it is finished.
  // Beginning one abandons any unfinished one. Its epoch is no lower than the last checkpoint's.
  // It may hold writes of later epochs through `committed`, which is recorded with it.
  Result<void> begin_checkpoint();
  Result<void> append_checkpoint(std::string_view chunk);
  Result<void> finish_checkpoint(Epoch epoch, Epoch committed = {});

  // The sizes of the log and the checkpoint, and the checkpoint's epoch. Any thread.
  uint64_t log_bytes() const { return log_bytes_.load(); }
  uint64_t checkpoint_bytes() const { return checkpoint_bytes_.load(); }
  Epoch checkpoint_epoch() const { return checkpoint_epoch_.load(); }

  // Visits every `readers`-th chunk of the checkpoint, from number `reader`; readers may run at
  // once. Fails with kCorrupt if a chunk is damaged or missing.
  Result<void> read_checkpoint(unsigned reader, unsigned readers, const ChunkVisitor& visit) const;

  // Visits the prepared epochs after the checkpoint, in order, aborted ones too. Readers may run at
  // once. Fails with kCorrupt if one is damaged or missing.
  Result<void> read_log(const EpochVisitor& visit) const;

  // Forgets the checkpoint, the log and the view, and takes a new disk_id. Synced. Updates
  // opened_state().
  Result<void> wipe(uint64_t fresh_disk_id);

 private:
  struct UnfinishedCheckpoint {
    uint64_t file = 0;
    uint64_t chunks = 0;
    uint64_t bytes = 0;
  };

  Storage(Disk& disk, durable::Head head, Chaos* chaos);

  Result<void> read_note();

  // The caller of this group holds log_mutex_.
  Result<void> append_entry(std::span<const std::string_view> pieces = {});
  void add_mark(const durable::LogMark& mark);
  durable::LogMark mark_for(Epoch epoch) const;
  void publish_sizes();
  void publish_opened_state();

  // The caller of this group holds checkpoint_mutex_.
  Result<void> check_checkpoint_begun() const;
  Result<void> write_checkpoint_chunk(std::string_view chunk);
  Result<void> free_unused_space();
  Result<void> save_note();

  durable::Head current_head() const;
  Result<void> check_healthy() const;
  Result<void> remember_failure(Result<void> written);

  Disk& disk_;
  const std::string name_;
  const size_t max_marks_;
  StoredState opened_;
  std::atomic<uint64_t> log_bytes_ = 0;
  std::atomic<uint64_t> checkpoint_bytes_ = 0;
  std::atomic<Epoch> checkpoint_epoch_{};

  // The mutexes are taken in this order.
  std::mutex checkpoint_mutex_;
  std::optional<UnfinishedCheckpoint> unfinished_;
  Buffer chunk_buffer_;
  std::optional<durable::ViewNote> note_;  // The last that this object saved.

  mutable std::mutex log_mutex_;
  durable::Head head_;
  std::vector<durable::LogMark> marks_;  // Places after log_start at which to cut, ascending.
  Buffer head_buffer_;
  Buffer prepared_buffer_;
  std::vector<std::string_view> pieces_;

  mutable std::mutex failure_mutex_;
  std::optional<Error> failure_;
};

}  // namespace tactus
