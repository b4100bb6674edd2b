#include "server/node/recovery.h"

#include <deque>
#include <thread>

#include "common/routing.h"
#include "server/durable/storage.h"
#include "server/epoch/applier.h"

namespace tactus {
namespace {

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

bool is_kept(const Layout& layout, const WriteRecord& record) {
  return layout.has(record.partition) && is_complete(layout[record.partition].role);
}

Result<void> load_checkpoint(Core& core, const Layout& layout, RowWriter& writer, unsigned reader,
                             unsigned readers) {
  Applier applier(writer, /*undoable=*/false);
  std::vector<WriteRecord> early;
  const Applier::Filter wanted = [&](const WriteRecord& record) { return is_kept(layout, record); };
  return core.world.storage.read_checkpoint(
      reader, readers, [&](std::string_view chunk) -> Result<void> {
        TACTUS_TRY_ASSIGN(const size_t rows, applier.apply(chunk, Epoch{}, early, wanted));
        core.rows_loaded += rows;
        return applier.finish(early);
      });
}

void free_tombstones(RowWriter& writer) {
  for (const Grave& grave : writer.graves()) {
    if (grave.ref.current() && !grave.ref.row->stamp().present())
      writer.remove(*grave.ref.row, grave.partition);
  }
  writer.graves().clear();
}

// Each reader takes the records of its own keys, so none waits for another between epochs.
Result<void> replay_log(Core& core, const Layout& layout, unsigned reader, unsigned readers) {
  RowWriter writer(core.store, core.history);
  Applier applier(writer, /*undoable=*/false);
  std::vector<WriteRecord> early;
  const Applier::Filter wanted = [&](const WriteRecord& record) {
    return is_kept(layout, record) &&
           (readers == 1 || (hash_key(record.key) >> 32) % readers == reader);
  };
  return core.world.storage.read_log(
      [&](Epoch epoch, std::span<const std::string_view> chunks) -> Result<void> {
        if (layout.is_aborted(epoch)) return {};
        for (const std::string_view chunk : chunks) {
          TACTUS_TRY_ASSIGN(const size_t rows, applier.apply(chunk, epoch, early, wanted));
          core.rows_loaded += rows;
        }
        TACTUS_TRY(applier.finish(early));
        free_tombstones(writer);
        return {};
      });
}

}  // namespace

Result<void> check_folder(Core& core) {
  const Storage& storage = core.world.storage;
  const auto count = [&](std::string_view chunk) -> Result<void> {
    core.bytes_checked += chunk.size();
    return {};
  };
  const unsigned readers = std::max(1U, core.world.recovery_threads);
  TACTUS_TRY(in_parallel(
      readers, [&](unsigned reader) { return storage.read_checkpoint(reader, readers, count); }));
  return storage.read_log([&](Epoch, std::span<const std::string_view> chunks) -> Result<void> {
    for (const std::string_view chunk : chunks) core.bytes_checked += chunk.size();
    return {};
  });
}

Result<void> recover(Core& core, const Layout& layout) {
  const std::vector<PartitionId> partitions = layout.partitions();
  if (std::none_of(partitions.begin(), partitions.end(),
                   [&](PartitionId each) { return is_complete(layout[each].role); }))
    return {};
  const Instant began = core.world.clock.now();
  const unsigned readers = std::max(1U, core.world.recovery_threads);
  std::deque<RowWriter> loaders;
  while (loaders.size() < readers) loaders.emplace_back(core.store, core.history);
  TACTUS_TRY(in_parallel(readers, [&](unsigned reader) {
    return load_checkpoint(core, layout, loaders[reader], reader, readers);
  }));
  TACTUS_TRY(in_parallel(
      readers, [&](unsigned reader) { return replay_log(core, layout, reader, readers); }));
  // The checkpoint's tombstones had to stay, to overtake the log's earlier writes to their rows.
  for (RowWriter& loader : loaders) free_tombstones(loader);
  log_info("recovered {} rows and writes, through epoch {}, in {:.3f} s", core.rows_loaded.load(),
           raw(layout.cut().last),
           std::chrono::duration<double>(core.world.clock.now() - began).count());
  return {};
}

}  // namespace tactus
