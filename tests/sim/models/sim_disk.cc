#include "tests/sim/models/sim_disk.h"

#include "common/log.h"
#include "server/durable/format.h"

namespace tactus {
namespace {

std::shared_ptr<const std::string> blob_of(std::string_view bytes) {
  return std::make_shared<const std::string>(bytes);
}

Error failure(std::string_view what) {
  return {ErrorCode::kIo, fmt::format("the simulated disk {}", what)};
}

}  // namespace

SimDisk& SimDisk::operator=(const SimDisk& other) {
  if (this != &other) state_ = other.state_;
  return *this;
}

void SimDisk::crash() {
  const std::lock_guard lock(mutex_);
  State& s = state_;
  if (s.random.chance(0.5)) s.entries.merge(s.dropped_entries);
  if (s.random.chance(0.5)) s.files.merge(s.dropped_files);
  s.dropped_entries.clear();
  s.dropped_files.clear();

  s.last_entry = s.random.between(s.synced_entry, s.last_entry);
  s.entries.erase(s.entries.upper_bound(s.last_entry), s.entries.end());
  s.heads = {s.heads[s.last_entry - s.synced_entry]};
  s.synced_entry = s.last_entry;

  if (const auto file = s.files.find(s.unfinished_file); file != s.files.end()) {
    file->second.resize(s.random.between(0, file->second.size()));
  }
  s.unfinished_file = 0;
  s.failing_write = s.failing_sync = 0;
  s.last_powered_write = UINT64_MAX;
}

void SimDisk::fail_write(uint64_t n) {
  const std::lock_guard lock(mutex_);
  state_.failing_write = state_.writes + n;
}

void SimDisk::fail_sync(uint64_t n) {
  const std::lock_guard lock(mutex_);
  state_.failing_sync = state_.syncs + n;
}

void SimDisk::fail_by_chance(double probability) {
  const std::lock_guard lock(mutex_);
  state_.failure_chance = probability;
}

void SimDisk::lose_power(uint64_t n) {
  TACTUS_CHECK(n >= 1);
  const std::lock_guard lock(mutex_);
  if (check_power().ok()) state_.last_powered_write = state_.writes + n - 1;
}

bool SimDisk::powered() const {
  const std::lock_guard lock(mutex_);
  return check_power().ok();
}

bool SimDisk::damage_byte() {
  const std::lock_guard lock(mutex_);
  std::vector<Blob*> targets;
  if (state_.heads.back()) targets.push_back(&state_.heads.back());
  for (auto& [number, pieces] : state_.entries) {
    for (Blob& piece : pieces) {
      if (!piece->empty()) targets.push_back(&piece);
    }
  }
  for (auto& [id, chunks] : state_.files) {
    for (Blob& chunk : chunks) {
      if (!chunk->empty()) targets.push_back(&chunk);
    }
  }
  if (targets.empty()) return false;

  Blob& target = *targets[state_.random.below(targets.size())];
  std::string bytes = *target;
  char& byte = bytes[state_.random.below(bytes.size())];
  byte = static_cast<char>(byte ^ (1 << state_.random.below(8)));
  target = blob_of(bytes);
  return true;
}

uint64_t SimDisk::writes() const {
  const std::lock_guard lock(mutex_);
  return state_.writes;
}

uint64_t SimDisk::syncs() const {
  const std::lock_guard lock(mutex_);
  return state_.syncs;
}

uint64_t SimDisk::stored_bytes() const {
  const std::lock_guard lock(mutex_);
  uint64_t bytes = 0;
  for (const BlobsByNumber* stored : {&state_.entries, &state_.files}) {
    for (const auto& [number, blobs] : *stored) {
      for (const Blob& blob : blobs) bytes += blob->size();
    }
  }
  return bytes;
}

Result<Disk::LastEntry> SimDisk::last_entry() const {
  const std::lock_guard lock(mutex_);
  TACTUS_TRY(check_power());
  if (state_.last_entry == 0) return LastEntry{};
  return LastEntry{state_.last_entry, *state_.heads.back()};
}

Result<void> SimDisk::append_entry(std::string_view head, Pieces pieces) {
  const std::lock_guard lock(mutex_);
  TACTUS_TRY(write([&] {
    Blobs& stored = state_.entries[++state_.last_entry];
    for (const std::string_view piece : pieces) stored.push_back(blob_of(piece));
    state_.heads.push_back(blob_of(head));
  }));
  TACTUS_TRY(sync());
  state_.synced_entry = state_.last_entry;
  state_.heads.erase(state_.heads.begin(), state_.heads.end() - 1);
  return {};
}

Result<void> SimDisk::read_entries(uint64_t first, uint64_t last, const EntryVisitor& visit) const {
  std::vector<std::string_view> pieces;
  for (uint64_t number = first; number <= last; ++number) {
    TACTUS_TRY_ASSIGN(const Blobs blobs, copy_entry(number));
    pieces.clear();
    for (const Blob& blob : blobs) pieces.emplace_back(*blob);
    TACTUS_TRY(visit(number, pieces));
  }
  return {};
}

Result<void> SimDisk::drop_entries_before(uint64_t number) {
  const std::lock_guard lock(mutex_);
  return write([&] {
    while (!state_.entries.empty() && state_.entries.begin()->first < number) {
      state_.dropped_entries.insert(state_.entries.extract(state_.entries.begin()));
    }
  });
}

Result<void> SimDisk::begin_file(uint64_t id) {
  const std::lock_guard lock(mutex_);
  return write([&] {
    state_.files.erase(state_.unfinished_file);
    state_.dropped_files.erase(id);
    state_.files[id].clear();
    state_.unfinished_file = id;
  });
}

Result<void> SimDisk::append_chunk(std::string_view chunk) {
  const std::lock_guard lock(mutex_);
  return write([&] { state_.files.at(state_.unfinished_file).push_back(blob_of(chunk)); });
}

Result<void> SimDisk::finish_file() {
  const std::lock_guard lock(mutex_);
  TACTUS_TRY(write([] {}));
  TACTUS_TRY(sync());
  state_.unfinished_file = 0;
  return {};
}

Result<void> SimDisk::read_chunks(uint64_t id, uint64_t first, uint64_t step, uint64_t end,
                                  const ChunkVisitor& visit) const {
  for (uint64_t number = first; number < end; number += step) {
    TACTUS_TRY_ASSIGN(const Blob chunk, copy_chunk(id, number));
    TACTUS_TRY(visit(number, *chunk));
  }
  return {};
}

Result<void> SimDisk::drop_files_except(uint64_t id) {
  const std::lock_guard lock(mutex_);
  return write([&] {
    auto kept = state_.files.extract(id);
    state_.dropped_files.merge(state_.files);
    state_.files.clear();
    state_.files.insert(std::move(kept));
    state_.unfinished_file = 0;
  });
}

Result<std::string> SimDisk::load_note() const {
  const std::lock_guard lock(mutex_);
  TACTUS_TRY(check_power());
  return state_.note;
}

Result<void> SimDisk::save_note(std::string_view note) {
  const std::lock_guard lock(mutex_);
  TACTUS_TRY(write([&] { state_.note = note; }));
  return sync();
}

Result<void> SimDisk::probe() {
  const std::lock_guard lock(mutex_);
  TACTUS_TRY(write([] {}));
  return sync();
}

Result<void> SimDisk::check_power() const {
  if (state_.writes > state_.last_powered_write) return failure("has lost power");
  return {};
}

Result<void> SimDisk::write(const std::function<void()>& change) {
  TACTUS_TRY(check_power());
  ++state_.writes;
  const bool fails = !check_power().ok() || state_.writes == state_.failing_write ||
                     (state_.failure_chance > 0 && state_.random.chance(state_.failure_chance));
  if (!fails || state_.random.chance(0.75)) change();
  TACTUS_TRY(check_power());
  if (fails) return failure("failed a write");
  return {};
}

Result<void> SimDisk::sync() {
  if (++state_.syncs == state_.failing_sync) return failure("failed a sync");
  state_.dropped_entries.clear();
  state_.dropped_files.clear();
  return {};
}

Result<SimDisk::Blobs> SimDisk::copy_entry(uint64_t number) const {
  const std::lock_guard lock(mutex_);
  TACTUS_TRY(check_power());
  const auto entry = state_.entries.find(number);
  if (entry == state_.entries.end()) {
    return durable::damaged(name(), fmt::format("entry {} of the log is missing", number));
  }
  return entry->second;
}

Result<SimDisk::Blob> SimDisk::copy_chunk(uint64_t id, uint64_t number) const {
  const std::lock_guard lock(mutex_);
  TACTUS_TRY(check_power());
  const auto file = state_.files.find(id);
  if (file == state_.files.end() || number >= file->second.size()) {
    return durable::damaged(name(), fmt::format("chunk {} of the checkpoint is missing", number));
  }
  return file->second[number];
}

}  // namespace tactus
