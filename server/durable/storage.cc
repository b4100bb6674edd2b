#include "server/durable/storage.h"

#include <algorithm>
#include <utility>

#include "common/log.h"
#include "server/durable/disk.h"

namespace tactus {

using durable::damaged;
using durable::Head;
using durable::Kind;
using durable::LogMark;

namespace {

constexpr size_t kMaxMarks = 16384;

// Checks one entry of the journal, and returns its epoch.
Result<Epoch> check_prepared(uint64_t entry, Disk::Pieces pieces, std::string_view folder) {
  TACTUS_TRY_ASSIGN(Reader record,
                    durable::open_structure(pieces.front(), Kind::kPrepared, folder));
  const auto written_as = record.fixed<uint64_t>();
  const auto epoch = record.fixed<Epoch>();
  const auto checksum = record.fixed<uint64_t>();
  if (!record.ok() || written_as != entry) {
    return damaged(folder, fmt::format("entry {} of the log is out of place", entry));
  }
  if (checksum != durable::checksum_of(pieces.subspan(1))) {
    return damaged(folder, fmt::format("epoch {} of the log fails its checksum", raw(epoch)));
  }
  return epoch;
}

// Checks a stored chunk of the head's checkpoint, and returns its bytes.
Result<std::string_view> check_chunk(const Head& head, uint64_t number, std::string_view stored,
                                     std::string_view folder) {
  TACTUS_TRY_ASSIGN(Reader fields, durable::open_structure(stored, Kind::kCheckpointChunk, folder));
  if (fields.fixed<uint64_t>() != head.disk_id ||
      fields.fixed<uint64_t>() != head.checkpoint_file || fields.fixed<uint64_t>() != number) {
    return damaged(folder, fmt::format("chunk {} of the checkpoint is out of place", number));
  }
  return fields.rest();
}

Result<Head> read_head(const Disk::LastEntry& last, NodeId node, std::string_view folder) {
  TACTUS_TRY_ASSIGN(Head head, durable::decode_head(last.head, folder));
  if (head.log_end.entry != last.number + 1) {
    return damaged(folder, fmt::format("the head record of entry {} is in entry {}",
                                       head.log_end.entry - 1, last.number));
  }
  if (head.node != node) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("data folder {} belongs to node {}, not node {}; give each node its "
                             "own data_dir",
                             folder, raw(head.node), raw(node))};
  }
  return head;
}

}  // namespace

Storage::Storage(Disk& disk, Head head, Chaos* chaos)
    : disk_(disk),
      name_(disk.name()),
      max_marks_(shrinkable(chaos, "log.max_marks", kMaxMarks)),
      head_(std::move(head)),
      marks_{head_.log_committed, head_.log_end} {
  publish_sizes();
  publish_opened_state();
}

Result<std::unique_ptr<Storage>> Storage::open(Disk& disk, NodeId node, uint64_t fresh_disk_id,
                                               Chaos* chaos) {
  TACTUS_TRY_ASSIGN(const Disk::LastEntry last, disk.last_entry());
  Head head{.node = node, .disk_id = fresh_disk_id};
  if (last.number != 0) {
    TACTUS_TRY_ASSIGN(head, read_head(last, node, disk.name()));
  }
  std::unique_ptr<Storage> storage(new Storage(disk, head, chaos));
  if (last.number == 0) {
    TACTUS_TRY(storage->append_entry());
    return storage;
  }
  if (head.checkpoint_file != 0) {
    // Reading the last chunk finds a missing or shortened checkpoint before any other file is
    // deleted.
    const auto check_end = [&](uint64_t number, std::string_view stored) -> Result<void> {
      TACTUS_TRY(check_chunk(head, number, stored, disk.name()));
      return {};
    };
    TACTUS_TRY(disk.read_chunks(head.checkpoint_file, head.checkpoint_chunks, 1,
                                head.checkpoint_chunks + 1, check_end));
  }
  TACTUS_TRY(storage->read_note());
  TACTUS_TRY(storage->free_unused_space());
  return storage;
}

Result<void> Storage::read_note() {
  TACTUS_TRY_ASSIGN(const std::string bytes, disk_.load_note());
  if (bytes.empty()) return {};
  Result<durable::ViewNote> note = durable::decode_view_note(bytes, name_);
  if (!note.ok()) {
    log_warning("the file VIEW in data folder {} is damaged; the next view replaces it", name_);
  } else if (note->disk_id == head_.disk_id && note->view >= head_.view) {
    opened_.record = std::move(note->record);
    opened_.stopped_cleanly =
        note->view == head_.view && note->stopped_before_entry == head_.log_end.entry;
  }
  return {};
}

Result<void> Storage::save_note() {
  TACTUS_TRY(check_healthy());
  Buffer buffer;
  return remember_failure(disk_.save_note(encode(*note_, buffer)));
}

Result<void> Storage::record_view(std::string_view cluster_id, ViewNumber view,
                                  std::string_view record) {
  const std::lock_guard lock(checkpoint_mutex_);
  note_.reset();
  if (!record.empty()) {
    note_ = {.disk_id = opened_.identity.disk_id, .view = view, .record = std::string(record)};
    TACTUS_TRY(save_note());
  }
  const std::lock_guard log_lock(log_mutex_);
  TACTUS_TRY(check_healthy());
  head_.cluster_id = cluster_id;
  head_.view = view;
  return append_entry();
}

Result<void> Storage::record_stop() {
  const std::lock_guard lock(checkpoint_mutex_);
  if (!note_) return {};
  note_->stopped_before_entry = current_head().log_end.entry;
  return save_note();
}

Result<void> Storage::probe() {
  const std::lock_guard lock(log_mutex_);
  TACTUS_TRY(check_healthy());
  return remember_failure(disk_.probe());
}

Result<void> Storage::prepare(Epoch epoch, Epoch committed,
                              std::span<const std::string_view> chunks) {
  const uint64_t checksum = durable::checksum_of(chunks);
  const std::lock_guard lock(log_mutex_);
  TACTUS_TRY(check_healthy());
  if (epoch <= head_.log_end.epoch) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot log epoch {} after epoch {} in data folder {}", raw(epoch),
                             raw(head_.log_end.epoch), name_)};
  }

  durable::begin_structure(prepared_buffer_, Kind::kPrepared);
  prepared_buffer_.put_fixed(head_.log_end.entry);
  prepared_buffer_.put_fixed(epoch);
  prepared_buffer_.put_fixed(checksum);
  pieces_.assign(1, durable::finish_structure(prepared_buffer_));
  pieces_.insert(pieces_.end(), chunks.begin(), chunks.end());

  head_.log_end.epoch = epoch;
  for (const std::string_view piece : pieces_) head_.log_end.bytes += piece.size();
  head_.committed = std::max(head_.committed, committed);
  head_.log_committed = mark_for(head_.committed);
  TACTUS_TRY(append_entry(pieces_));
  add_mark(head_.log_end);
  return {};
}

Result<void> Storage::begin_checkpoint() {
  const std::lock_guard lock(checkpoint_mutex_);
  TACTUS_TRY(check_healthy());
  // The file is named after the next journal entry. Finishing a checkpoint appends an entry, so no
  // finished checkpoint has this number.
  unfinished_ = UnfinishedCheckpoint{.file = current_head().log_end.entry};
  return remember_failure(disk_.begin_file(unfinished_->file));
}

Result<void> Storage::append_checkpoint(std::string_view chunk) {
  const std::lock_guard lock(checkpoint_mutex_);
  TACTUS_TRY(check_checkpoint_begun());
  TACTUS_TRY(write_checkpoint_chunk(chunk));
  ++unfinished_->chunks;
  unfinished_->bytes += chunk.size();
  return {};
}

Result<void> Storage::finish_checkpoint(Epoch epoch, Epoch committed) {
  const std::lock_guard lock(checkpoint_mutex_);
  TACTUS_TRY(check_checkpoint_begun());
  if (const Epoch last = current_head().checkpoint; epoch < last) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot replace the checkpoint of epoch {} with one of epoch {} in "
                             "data folder {}",
                             raw(last), raw(epoch), name_)};
  }
  TACTUS_TRY(write_checkpoint_chunk({}));  // Marks the end.
  TACTUS_TRY(remember_failure(disk_.finish_file()));
  const UnfinishedCheckpoint finished = *std::exchange(unfinished_, std::nullopt);
  {
    const std::lock_guard log_lock(log_mutex_);
    TACTUS_TRY(check_healthy());
    head_.checkpoint = epoch;
    head_.checkpoint_file = finished.file;
    head_.checkpoint_chunks = finished.chunks;
    head_.checkpoint_bytes = finished.bytes;
    head_.committed = std::max({head_.committed, epoch, committed});
    if (epoch >= head_.log_end.epoch) {
      head_.log_start = head_.log_end;
      ++head_.log_start.entry;  // Past the entry that records this checkpoint.
    } else {
      head_.log_start = mark_for(epoch);
    }
    std::erase_if(marks_, [&](const LogMark& mark) { return mark.entry <= head_.log_start.entry; });
    head_.log_committed = mark_for(head_.committed);
    TACTUS_TRY(append_entry());
  }
  return free_unused_space();
}

Result<void> Storage::read_checkpoint(unsigned reader, unsigned readers,
                                      const ChunkVisitor& visit) const {
  TACTUS_CHECK(reader < readers);
  const Head head = current_head();
  if (head.checkpoint_file == 0) return {};
  const auto check_and_visit = [&](uint64_t number, std::string_view stored) -> Result<void> {
    TACTUS_TRY_ASSIGN(const std::string_view chunk, check_chunk(head, number, stored, name_));
    return visit(chunk);
  };
  return disk_.read_chunks(head.checkpoint_file, reader, readers, head.checkpoint_chunks,
                           check_and_visit);
}

Result<void> Storage::read_log(const EpochVisitor& visit) const {
  const Head head = current_head();
  if (head.log_end.epoch <= head.checkpoint) return {};
  Epoch last{};
  const auto check_and_visit = [&](uint64_t entry, Disk::Pieces pieces) -> Result<void> {
    if (pieces.empty()) return {};  // It changed only the head.
    TACTUS_TRY_ASSIGN(const Epoch epoch, check_prepared(entry, pieces, name_));
    if (epoch <= std::exchange(last, epoch) || epoch > head.log_end.epoch) {
      return damaged(name_, fmt::format("epoch {} of the log is out of order", raw(epoch)));
    }
    if (epoch <= head.checkpoint) return {};
    return visit(epoch, pieces.subspan(1));
  };
  return disk_.read_entries(head.log_start.entry, head.log_end.entry - 1, check_and_visit);
}

Result<void> Storage::wipe(uint64_t fresh_disk_id) {
  const std::lock_guard lock(checkpoint_mutex_);
  unfinished_.reset();
  note_.reset();
  {
    const std::lock_guard log_lock(log_mutex_);
    TACTUS_TRY(check_healthy());
    const uint64_t entry = head_.log_end.entry;
    head_ = Head{.node = head_.node,
                 .disk_id = fresh_disk_id,
                 .cluster_id = head_.cluster_id,
                 .log_start = {.entry = entry + 1},
                 .log_committed = {.entry = entry + 1},
                 .log_end = {.entry = entry}};
    marks_.clear();
    TACTUS_TRY(append_entry());
    publish_opened_state();
  }
  return free_unused_space();
}

Result<void> Storage::append_entry(std::span<const std::string_view> pieces) {
  ++head_.log_end.entry;
  TACTUS_TRY(remember_failure(disk_.append_entry(encode(head_, head_buffer_), pieces)));
  publish_sizes();
  return {};
}

// Remembers a place at which a checkpoint can cut the log. The number of marks is bounded: without
// one for its epoch, a checkpoint leaves a little more log, which read_log() skips.
void Storage::add_mark(const LogMark& mark) {
  if (marks_.size() == max_marks_) {
    // Thins out the marks, so that those that stay are spread evenly over the log's bytes.
    const uint64_t gap = (mark.bytes - marks_.front().bytes) / (max_marks_ / 2) + 1;
    const auto close = [gap](const LogMark& left, const LogMark& right) {
      return left.bytes / gap == right.bytes / gap;
    };
    marks_.erase(std::unique(marks_.begin(), marks_.end(), close), marks_.end());
  }
  marks_.push_back(mark);
}

// The last known place before which the log has nothing later than `epoch`.
LogMark Storage::mark_for(Epoch epoch) const {
  const auto later = std::ranges::upper_bound(marks_, epoch, {}, &LogMark::epoch);
  return later == marks_.begin() ? head_.log_start : *std::prev(later);
}

void Storage::publish_sizes() {
  log_bytes_.store(head_.log_end.bytes - head_.log_start.bytes);
  checkpoint_bytes_.store(head_.checkpoint_bytes);
  checkpoint_epoch_.store(head_.checkpoint);
}

void Storage::publish_opened_state() {
  opened_ = {.identity = {head_.cluster_id, head_.node, head_.disk_id},
             .view = head_.view,
             .checkpoint = head_.checkpoint,
             .prepared = std::max(head_.log_end.epoch, head_.checkpoint),
             .committed = head_.committed};
}

Result<void> Storage::check_checkpoint_begun() const {
  TACTUS_TRY(check_healthy());
  if (unfinished_) return {};
  return Error{ErrorCode::kInvalidArgument,
               fmt::format("no checkpoint is being written in data folder {}", name_)};
}

Result<void> Storage::write_checkpoint_chunk(std::string_view chunk) {
  durable::begin_structure(chunk_buffer_, Kind::kCheckpointChunk);
  chunk_buffer_.put_fixed(opened_.identity.disk_id);
  chunk_buffer_.put_fixed(unfinished_->file);
  chunk_buffer_.put_fixed(unfinished_->chunks);
  chunk_buffer_.put_raw(chunk);
  return remember_failure(disk_.append_chunk(durable::finish_structure(chunk_buffer_)));
}

Result<void> Storage::free_unused_space() {
  const Head head = current_head();
  TACTUS_TRY(remember_failure(disk_.drop_files_except(head.checkpoint_file)));
  return remember_failure(disk_.drop_entries_before(head.log_start.entry));
}

Head Storage::current_head() const {
  const std::lock_guard lock(log_mutex_);
  return head_;
}

Result<void> Storage::check_healthy() const {
  const std::lock_guard lock(failure_mutex_);
  if (failure_) return *failure_;
  return {};
}

Result<void> Storage::remember_failure(Result<void> written) {
  if (!written.ok()) {
    const std::lock_guard lock(failure_mutex_);
    if (!failure_) failure_ = written.error();
  }
  return written;
}

}  // namespace tactus
