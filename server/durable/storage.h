// What a node keeps in its data folder: its identity, a checkpoint, and the log after it.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "common/ids.h"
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
};

// A chunk is a run of write records, which this folder does not interpret.
using ChunkVisitor = std::function<Result<void>(std::string_view chunk)>;
using EpochVisitor = std::function<Result<void>(Epoch, std::span<const std::string_view> chunks)>;

// Calls block on the disk. One thread may use the log while another writes a checkpoint. After a
// failed write or sync every later write fails too: a retry that succeeds proves nothing.
class Storage {
 public:
  // Gives an empty folder the identity {"", node, fresh_disk_id}. Fails with kInvalidArgument for
  // another node's folder or a newer format, and with kCorrupt for damage.
  static Result<std::unique_ptr<Storage>> open(Disk& disk, NodeId node, uint64_t fresh_disk_id);

  const StoredState& opened_state() const;

  // Synced.
  Result<void> record_view(std::string_view cluster_id, ViewNumber view);

  // Appends an epoch's chunks, possibly none, and its prepared record, and syncs. After a crash the
  // epoch is there whole or not at all. Epochs grow from call to call.
  Result<void> prepare(Epoch epoch, Epoch committed, std::span<const std::string_view> chunks);

  // A checkpoint replaces the last one, and the log through its epoch, only when it is finished.
  // Beginning one abandons any unfinished one.
  Result<void> begin_checkpoint();
  Result<void> append_checkpoint(std::string_view chunk);
  Result<void> finish_checkpoint(Epoch epoch);

  // Any thread.
  uint64_t log_bytes() const;
  uint64_t checkpoint_bytes() const;

  // Visits every `readers`-th chunk of the checkpoint, from number `reader`; readers may run at
  // once. Fails with kCorrupt if a chunk is damaged or missing.
  Result<void> read_checkpoint(unsigned reader, unsigned readers, const ChunkVisitor& visit) const;

  // Visits the prepared epochs after the checkpoint, in order, aborted ones too. Readers may run at
  // once. Fails with kCorrupt if one is damaged or missing.
  Result<void> read_log(const EpochVisitor& visit) const;

  // Forgets the checkpoint, the log and the view, and takes a new disk_id. Synced. Updates
  // opened_state().
  Result<void> wipe(uint64_t fresh_disk_id);
};

}  // namespace tactus
