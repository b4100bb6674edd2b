#include "server/node/recovery.h"

#include <deque>
#include <thread>

#include "common/routing.h"
#include "server/catalogue/catalogue.h"
#include "server/durable/storage.h"
#include "server/epoch/applier.h"
#include "server/epoch/row_reader.h"
#include "server/store/compaction.h"

namespace tactus {
namespace {

// The log is replayed this far between two looks at the memory.
constexpr uint64_t kBytesPerTidying = uint64_t{1} << 20;

// Runs `share` for each number below `count`, at once, and returns the first error.
Result<void> in_parallel(unsigned count, const std::function<Result<void>(unsigned)>& share) {
  std::vector<Result<void>> results(count);
  {
    std::vector<std::jthread> threads;
    for (unsigned number = 1; number < count; ++number) {
      threads.emplace_back([&, number] { results[number] = share(number); });
    }
    results[0] = share(0);
  }
  for (const Result<void>& result : results) TACTUS_TRY(result);
  return {};
}

// A record that cannot be decoded is left for the applier to report.
void copy_catalogue_records(std::string_view chunk, Epoch epoch, std::mutex& mutex,
                            StoredCatalogue& catalogue) {
  for (Reader in(chunk); !in.empty();) {
    const std::string_view start = in.rest();
    if (decode_record(in, epoch).table != kCatalogueTable || !in.ok()) continue;
    const std::scoped_lock lock(mutex);
    catalogue[epoch] += start.substr(0, start.size() - in.rest().size());
  }
}

// Shared by the threads that read the folder.
class Recovery {
 public:
  Recovery(NodeState& node, const ClusterView& view, const EmptiedPartitions& emptied,
           unsigned readers)
      : node_(node), view_(view), emptied_(emptied), readers_(readers) {}

  Result<void> load_catalogue(const StoredCatalogue& catalogue, RowWriter& writer) {
    if (!is_complete(view_[kEverywhere].role)) return {};
    Applier applier(writer, /*undoable=*/false);
    std::vector<WriteRecord> early;
    for (const auto& [epoch, records] : catalogue) {
      if (epoch != Epoch{} && view_.is_aborted(epoch)) continue;
      TACTUS_TRY_ASSIGN(const size_t rows, applier.apply(records, epoch, early));
      node_.rows_loaded += rows;
      TACTUS_TRY(applier.finish(early));
    }
    list_tables();
    return {};
  }

  Result<void> load_checkpoint(RowWriter& writer, unsigned reader) {
    Applier applier(writer, /*undoable=*/false);
    std::vector<WriteRecord> early;
    const Applier::Filter wanted = [&](const WriteRecord& record) { return is_kept(record); };
    return node_.world.storage.read_checkpoint(
        reader, readers_, [&](std::string_view chunk) -> Result<void> {
          TACTUS_TRY_ASSIGN(const size_t rows, applier.apply(chunk, Epoch{}, early, wanted));
          node_.rows_loaded += rows;
          return applier.finish(early);
        });
  }

  // Each reader takes the records of its own keys, so none waits for another between epochs.
  Result<void> replay_log(unsigned reader) {
    RowWriter writer(node_.store, node_.versions);
    Applier applier(writer, /*undoable=*/false);
    std::vector<WriteRecord> early;
    const Applier::Filter wanted = [&](const WriteRecord& record) {
      return is_kept(record) &&
             (readers_ == 1 || (hash_key(record.key) >> 32) % readers_ == reader);
    };
    const uint64_t tidying_bytes =
        shrinkable(node_.world.chaos, "recovery.tidying_bytes", kBytesPerTidying);
    uint64_t replayed = 0;
    return node_.world.storage.read_log(
        [&](Epoch epoch, std::span<const std::string_view> chunks) -> Result<void> {
          if (view_.is_aborted(epoch)) return {};
          for (const std::string_view chunk : chunks) {
            TACTUS_TRY_ASSIGN(const size_t rows, applier.apply(chunk, epoch, early, wanted));
            node_.rows_loaded += rows;
            replayed += chunk.size();
          }
          TACTUS_TRY(applier.finish(early));
          free_tombstones(writer);
          writer.report_misfits();
          if (replayed >= tidying_bytes) {
            replayed = 0;
            tidy(writer);
          }
          return {};
        });
  }

 private:
  bool is_kept(const WriteRecord& record) const {
    const auto emptied = emptied_.find(record.partition);
    if (emptied != emptied_.end() && epoch_of(record.version) < emptied->second) return false;
    return view_.has(record.partition) && is_complete(view_[record.partition].role) &&
           record.table != kCatalogueTable && !tables_.was_dropped(record.table);
  }

  void list_tables() {
    const Index& index = node_.store.index(kCatalogueTable, kEverywhere);
    RowReader reader(node_.world.arena, node_.versions);
    constexpr size_t kRowsPerWalk = 256;
    std::array<RowRef, kRowsPerWalk> rows;
    // The head has the least key, so it comes first.
    for (WalkCursor cursor; !cursor.done;) {
      for (const RowRef ref : std::span(rows).first(index.walk(cursor, rows))) {
        const std::optional<RowView> row = reader.read(ref, RowParts::kKeyAndValue, kLatest);
        if (!row || !row->stamp.present()) continue;
        if (row->key.empty()) {
          tables_ = LiveTables(decode_serial(row->value));
        } else {
          tables_.add(decode_table(row->value).id);
        }
      }
    }
  }

  // The log repeats all the churn that the node has been through, so its replay needs compaction as
  // well, once the arena has reached the limit. There are no transactions, so a row's latch is
  // enough for a move.
  void tidy(RowWriter& writer) {
    Arena& arena = node_.world.arena;
    const std::scoped_lock lock(tidying_);
    writer.allocator().flush();
    const bool is_tight =
        arena.usage().occupied_bytes > arena.limit_bytes() && is_worth_compacting(node_.store, 0);
    if (!is_tight && !strikes(node_.world.chaos, Rarity::kCompaction)) return;
    reach(node_.world.chaos, "recovery.compacts");
    for (CompactionPass pass(node_.store); !pass.done();) {
      for (const RowRef ref : pass.step()) {
        const std::optional<Stamp> stamp = latch_row(ref);
        if (stamp && !(stamp->present() && pass.move(*ref.row, *stamp)))
          end_write(*ref.row, *stamp);
      }
    }
  }

  NodeState& node_;
  const ClusterView& view_;
  const EmptiedPartitions& emptied_;
  const unsigned readers_;
  LiveTables tables_;
  std::mutex tidying_;
};

}  // namespace

// The latch waits out another reader's pass of compaction.
void free_tombstones(RowWriter& writer) {
  for (TombstoneQueue& queue = writer.tombstones(); queue.size() > 0;) {
    const TombstoneRef tombstone = queue.pop();
    const std::optional<Stamp> stamp = latch_row(tombstone.ref);
    if (stamp && stamp->present()) end_write(*tombstone.ref.row, *stamp);
    if (stamp && !stamp->present()) writer.remove(*tombstone.ref.row, tombstone.partition);
  }
}

Result<StoredCatalogue> check_folder(NodeState& node) {
  const Storage& storage = node.world.storage;
  StoredCatalogue catalogue;
  std::mutex mutex;
  const auto check = [&](std::string_view chunk, Epoch epoch = {}) -> Result<void> {
    node.bytes_checked += chunk.size();
    copy_catalogue_records(chunk, epoch, mutex, catalogue);
    return {};
  };
  const unsigned readers = std::max(1U, node.world.recovery_threads);
  TACTUS_TRY(in_parallel(
      readers, [&](unsigned reader) { return storage.read_checkpoint(reader, readers, check); }));
  TACTUS_TRY(
      storage.read_log([&](Epoch epoch, std::span<const std::string_view> chunks) -> Result<void> {
        for (const std::string_view chunk : chunks) TACTUS_TRY(check(chunk, epoch));
        return {};
      }));
  return catalogue;
}

Result<void> recover(NodeState& node, const ClusterView& view, const StoredCatalogue& catalogue,
                     const EmptiedPartitions& emptied) {
  const std::vector<PartitionId> partitions = view.partitions();
  if (std::none_of(partitions.begin(), partitions.end(),
                   [&](PartitionId each) { return is_complete(view[each].role); }))
    return {};
  const Instant began = node.world.clock.now();
  const unsigned readers = std::max(1U, node.world.recovery_threads);
  std::deque<RowWriter> loaders;
  while (loaders.size() < readers) loaders.emplace_back(node.store, node.versions);
  Recovery recovery(node, view, emptied, readers);
  TACTUS_TRY(recovery.load_catalogue(catalogue, loaders.front()));
  TACTUS_TRY(in_parallel(
      readers, [&](unsigned reader) { return recovery.load_checkpoint(loaders[reader], reader); }));
  TACTUS_TRY(in_parallel(readers, [&](unsigned reader) { return recovery.replay_log(reader); }));

  // The checkpoint's tombstones had to stay, to overtake the log's earlier writes to their rows.
  for (RowWriter& loader : loaders) free_tombstones(loader);
  log_info("recovered {} rows and writes, through epoch {}, in {:.3f} s", node.rows_loaded.load(),
           raw(view.cut().last),
           std::chrono::duration<double>(node.world.clock.now() - began).count());
  return {};
}

}  // namespace tactus
