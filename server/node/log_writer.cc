#include "server/node/log_writer.h"

#include "server/control/coordinator_link.h"
#include "server/durable/storage.h"

namespace tactus {

bool LogWriter::poll() {
  const std::optional<LogTask> task = core_.gate.take_log_task();
  if (!task) return false;
  Storage& storage = core_.world.storage;
  const Instant began = core_.world.clock.now();
  if (const Result<void> synced = storage.prepare(task->epoch, task->committed, task->chunks);
      !synced.ok()) {
    core_.stop(Error{ErrorCode::kIo,
                     fmt::format("leaving the cluster, because epoch {} could not be logged: {}",
                                 raw(task->epoch), synced.error().message)});
    return true;
  }
  const Duration took = core_.world.clock.now() - began;
  core_.gate.on_synced(task->epoch);
  telemetry_.note_sync(took);
  if (core_.gate.frozen()) core_.world.link.wake();
  if (storage.log_bytes() >= core_.settings.checkpoint_log_bytes) core_.keeper->wake();
  return true;
}

}  // namespace tactus
