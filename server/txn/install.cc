#include "server/txn/install.h"

#include <bit>
#include <cstring>

namespace tactus {
namespace {

constexpr size_t kInstallBatchBytes = size_t{1} << 20;

uint64_t word_at(std::string_view bytes, size_t offset) {
  uint64_t word = 0;
  std::memcpy(&word, bytes.data() + offset, sizeof word);
  return word;
}

// Narrows a whole value to the bytes that differ from `old`, which is as long.
[[gnu::always_inline]] inline void make_patch(WriteRecord& record, std::string_view old) {
  constexpr size_t kWord = sizeof(uint64_t);
  const std::string_view value = record.bytes;
  const auto difference_at = [&](size_t at) { return word_at(value, at) ^ word_at(old, at); };
  size_t begin = 0;
  size_t end = value.size();
  while (begin + kWord <= end && difference_at(begin) == 0) begin += kWord;
  if (begin + kWord <= end) {
    begin += std::countr_zero(difference_at(begin)) / 8;
    while (end >= 2 * kWord && difference_at(end - kWord) == 0) end -= kWord;
    if (difference_at(end - kWord) == 0) end = kWord;
    end -= std::countl_zero(difference_at(end - kWord)) / 8;
  } else {
    while (begin < end && value[begin] == old[begin]) ++begin;
    while (begin < end && value[end - 1] == old[end - 1]) --end;
  }
  record.kind = WriteKind::kPatch;
  record.offset = static_cast<uint32_t>(begin);
  record.bytes = {value.data() + begin, end - begin};
}

WriteRecord record_of(const Txn& txn, const Access& access, Version version) {
  WriteRecord record{.partition = access.partition,
                     .table = access.table,
                     .key = access.key.bytes,
                     .version = version,
                     .bytes = access.change.value};
  if (access.change.kind == Change::Kind::kErase) {
    record.kind = WriteKind::kErase;
    return record;
  }
  const Stamp before = access.locks.front().row.stamp;
  record.inserts = !before.present();
  if (!txn.worker.epochs.may_send_operations(*access.placement)) return record;
  if (access.change.kind == Change::Kind::kAdd) {
    record.kind = WriteKind::kAdd;
    record.amount = access.change.amount;
    record.bytes = {};
  } else if (access.fetched && before.present() && access.seen == before &&
             access.value.size() == record.bytes.size()) {
    make_patch(record, access.value);
  }
  if (before.epoch() == epoch_of(version)) record.follows = before.version();
  return record;
}

// The installs are gathered in the round's request buffers, which a commit no longer needs.
void send_installs(Txn& txn, NodeId owner, Epoch epoch) {
  Buffer& installs = txn.round.request(owner);
  if (installs.empty()) return;
  txn.worker.epochs.replicator().send_installs(owner, epoch, installs.view());
  installs.clear();
}

}  // namespace

Result<Version> version_in(Txn& txn, const EpochGuard& epoch, Version least) {
  const Version version = std::max(least, first_version_in(txn, epoch.epoch()));
  if (epoch_of(version) == epoch.epoch()) return version;
  reach(txn.worker.chaos, "epoch.out_of_versions");
  txn.worker.gate.want(epoch.epoch());
  return conflict();
}

void install(Txn& txn, Version version) {
  WorkerContext& worker = txn.worker;
  const Epoch epoch = epoch_of(version);
  bool any_remote = false;
  for (const Access* access : txn.writes) {
    if (!access->written()) continue;
    txn.maybe_switch_fiber();
    const WriteRecord record = record_of(txn, *access, version);
    const std::string_view encoded =
        worker.epochs.replicator().publish(record, access->locks.front().row.value_size);
    for (RowLock& lock : access->locks) {
      lock.held = false;
      if (lock.node == worker.view.self()) {
        worker.writer.install(*worker.rows.ref_of(lock.row).row, record);
        continue;
      }
      any_remote = true;
      Buffer& installs = txn.round.request(lock.node);
      installs.put_fixed(lock.row.offset);
      installs.put_raw(encoded);
      if (installs.size() > shrinkable(worker.chaos, "txn.install_batch_bytes", kInstallBatchBytes))
        send_installs(txn, lock.node, epoch);
    }
  }
  if (!any_remote) return;
  for (const RowLock* lock : txn.locks) {
    if (lock->node != worker.view.self()) send_installs(txn, lock->node, epoch);
  }
}

}  // namespace tactus
