#include "server/node/log_writer.h"

#include "server/durable/storage.h"
#include "server/node/link/coordinator_link.h"

namespace tactus {
namespace {

constexpr int kProbesPerFailureTimeout = 16;

}  // namespace

bool LogWriter::poll() {
  if (!began_) return begin_sync();
  finish_sync();
  began_.reset();
  task_.reset();
  return true;
}

Instant LogWriter::due() const {
  if (began_) return Instant{};
  return probes_wanted_ ? next_probe_ : kNever;
}

void LogWriter::want_probes(bool wanted) {
  if (!probes_wanted_.exchange(wanted) && wanted) wake();
}

bool LogWriter::begin_sync() {
  task_ = node_.gate.take_log_task();
  if (!task_ && !(probes_wanted_ && node_.world.clock.now() >= next_probe_)) return false;
  uint64_t bytes = 0;
  if (task_) {
    for (const std::string_view chunk : task_->chunks) bytes += chunk.size();
  }
  began_ = node_.world.clock.now();
  timer_.begin(*began_, bytes);
  return true;
}

void LogWriter::finish_sync() {
  Storage& storage = node_.world.storage;
  const Result<void> synced =
      task_ ? storage.prepare(task_->epoch, task_->committed, task_->chunks) : storage.probe();
  const Instant now = node_.world.clock.now();
  const Duration took = now - *began_;
  timer_.end(now);
  // An epoch that closes during a probe waits for it, so probes leave a slow disk mostly idle.
  next_probe_ =
      now + std::clamp(2 * took, node_.settings.failure_timeout / kProbesPerFailureTimeout,
                       node_.settings.failure_timeout / 2);
  if (!synced.ok()) {
    const std::string what = task_ ? fmt::format("epoch {} could not be logged", raw(task_->epoch))
                                   : std::string("a sync failed");
    return node_.stop(Error{ErrorCode::kIo, fmt::format("leaving the cluster, because {}: {}", what,
                                                        synced.error().message)});
  }
  if (!task_) return;
  node_.gate.on_synced(task_->epoch);
  telemetry_.note_sync(took);
  if (node_.gate.frozen()) node_.world.link.wake();
  if (storage.log_bytes() >= node_.settings.checkpoint_log_bytes) node_.maintenance->wake();
}

}  // namespace tactus
