#include "server/node/log_writer.h"

#include "server/durable/storage.h"
#include "server/node/link/coordinator_link.h"

namespace tactus {

bool LogWriter::poll() {
  const std::optional<LogTask> task = node_.gate.take_log_task();
  if (!task) return false;
  Storage& storage = node_.world.storage;
  const Instant began = node_.world.clock.now();
  if (const Result<void> synced = storage.prepare(task->epoch, task->committed, task->chunks);
      !synced.ok()) {
    node_.stop(Error{ErrorCode::kIo,
                     fmt::format("leaving the cluster, because epoch {} could not be logged: {}",
                                 raw(task->epoch), synced.error().message)});
    return true;
  }
  const Duration took = node_.world.clock.now() - began;
  node_.gate.on_synced(task->epoch);
  telemetry_.note_sync(took);
  if (node_.gate.frozen()) node_.world.link.wake();
  if (storage.log_bytes() >= node_.settings.checkpoint_log_bytes) node_.maintenance->wake();
  return true;
}

}  // namespace tactus
