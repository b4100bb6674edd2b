#include "server/txn/transaction.h"

#include <cstring>

#include "server/procedure/input_check.h"

namespace tactus {
namespace {

constexpr size_t kFirstSlots = 256;
constexpr size_t kSlotGrowth = 8;
constexpr size_t kKeptSlots = kFirstSlots * kSlotGrowth * kSlotGrowth;
constexpr size_t kKeptAccesses = kFirstSlots * kSlotGrowth / 2;
constexpr size_t kKeptRanges = 256;
constexpr size_t kLeastMovedBytes = size_t{512} << 10;

// An access's places in the hash table and in three lists, just after each has doubled.
constexpr size_t kListBytesPerAccess = 4 * sizeof(uint32_t) + 6 * sizeof(void*);

// Empties a list, and leaves it room for no more than `kept` items.
template <typename T>
void empty_to(std::vector<T>& list, size_t kept) {
  list.clear();
  if (list.capacity() <= kept) return;
  list = std::vector<T>();
  list.reserve(kept);
}

// Clears the slots in pieces. For one long memset the compiler would use a string instruction,
// which is slow to start.
void clear_first_slots(uint32_t* slots) {
  constexpr size_t kPiece = 16;
#pragma GCC unroll 16
  for (size_t done = 0; done < kFirstSlots; done += kPiece)
    std::memset(slots + done, 0, kPiece * sizeof *slots);
}

}  // namespace

Txn::Txn(WorkerContext& context)
    : worker(context),
      round(context.peers, [this](size_t bytes) { cover(bytes); }),
      reservation_(context),
      scratch_(context.blocks, reservation_.free_bytes() / 2),
      table_(kFirstSlots * kSlotGrowth),
      slot_mask_(kFirstSlots - 1),
      accesses_before_growth_(kFirstSlots / 2) {
  // With this much room, a transaction of ordinary size allocates nothing while it runs.
  accesses.reserve(kKeptAccesses);
  writes.reserve(kKeptAccesses);
  locks.reserve(kKeptAccesses);
}

void Txn::begin(const RunMode& how) {
  mode = how;
  sources = {};
  lock_word = worker.lock_words.replace_lock(lock_word);
  if (table_.size() > kKeptSlots) table_ = std::vector<uint32_t>(kKeptSlots);
  clear_first_slots(table_.data());
  slot_mask_ = kFirstSlots - 1;
  accesses_before_growth_ = kFirstSlots / 2;
  accesses.clear();
  locks.clear();
  writes.clear();
  scratch_.reset();
  charged_bytes_ = lacked_bytes_ = 0;
  may_step_aside = true;
  speculation_failed = false;
  last_conflict = {};
  restart();
}

void Txn::restart() {
  for (Access* each : accesses) {
    each->intends_write |= each->written();
    if (each->assumed || each->is_local()) each->fetched = false;
    each->assumed = each->read = each->confirmed = false;
    each->unchanged_since = kLatest;
  }
  discard_writes();
  ranges.clear();
  newest_seen = Version{};
  failure.reset();
}

void Txn::grow_table() {
  const size_t slots = (slot_mask_ + 1) * (slot_mask_ + 1 < kKeptSlots ? kSlotGrowth : 2);
  if (slots > table_.size()) {
    worker.scheduler.will_block();
    table_.resize(slots);
  }
  std::fill_n(table_.begin(), slots, 0);
  slot_mask_ = slots - 1;
  accesses_before_growth_ = slots / 2 - accesses.size();
  for (uint32_t place = 0; const Access* each : accesses)
    table_[slot_of(each->table, each->key)] = ++place;
}

void Txn::note_undo(Access& access) {
  if (undo_.size() == undo_.capacity() && undo_.size() >= kKeptRanges)
    cover(undo_.size() * sizeof(Undo));
  undo_.push_back({&access, access.change});
}

void Txn::stop_for_size() { stop(input::too_many_writes()); }

size_t Txn::mark() {
  ++open_marks_;
  return undo_.size();
}

void Txn::keep() {
  if (--open_marks_ == 0) undo_.clear();
}

void Txn::undo_to(size_t mark) {
  for (; undo_.size() > mark; undo_.pop_back())
    set_change(*undo_.back().access, undo_.back().change);
  keep();
}

void Txn::discard_writes() {
  for (Access* each : writes) {
    each->change = {};
    each->listed = false;
  }
  writes.clear();
  undo_.clear();
  open_marks_ = 0;
  write_bytes_ = 0;
}

void Txn::stop(Error error) {
  worker.scheduler.will_block();
  round.abandon();
  if (!failure) failure = std::move(error);
  throw Stopped{};
}

char* Txn::grow_scratch(size_t size) {
  cover(scratch_.growth_for(size));
  return scratch_.grow_and_take(size);
}

char* Txn::reallocate(char* memory, size_t old_size, size_t size) {
  if (old_size >= kLeastMovedBytes && scratch_.has_own_block(memory)) {
    cover(size - old_size);
    return scratch_.enlarge(memory, size);
  }
  char* const larger = allocate(size);
  write_raw(larger, {memory, old_size});
  return larger;
}

// The lists grow only along with the scratch memory, so it is enough to count them when that grows.
size_t Txn::bytes_in_use() const {
  return scratch_.capacity() + accesses.size() * kListBytesPerAccess +
         2 * (ranges.size() * sizeof(RangeRead) + undo_.size() * sizeof(Undo)) +
         round.reply_bytes() + charged_bytes_ + kept_bytes_;
}

// Reserves what the run has, and `more`. A lack of memory replaces any earlier failure, because
// that one may rest on reads that can no longer be validated.
void Txn::cover(size_t more) {
  worker.scheduler.will_block();
  has_grown_ = true;
  const size_t in_use = bytes_in_use();
  const size_t needed = in_use + std::min(more, SIZE_MAX - in_use);
  if (!mode.budgeted || reservation_.try_cover(needed)) return;
  const size_t most = reservation_.most_bytes();
  if (needed <= most) {
    lacked_bytes_ = needed;
    failure = conflict();
  } else {
    failure = Error{ErrorCode::kTooLarge,
                    fmt::format("the transaction needs at least {} bytes of working memory, and "
                                "node {} can give it {}; read and write less at a time, or raise "
                                "memory_limit",
                                needed, raw(worker.view.self()), most)};
  }
  stop(*failure);
}

bool Txn::try_keep_for_retry(size_t kept, size_t extra) {
  kept_bytes_ = 0;
  has_grown_ = true;
  if (mode.budgeted && !reservation_.try_cover(bytes_in_use() + kept + extra)) return false;
  kept_bytes_ = kept;
  return true;
}

void Txn::release_memory() {
  empty_to(accesses, kKeptAccesses);
  empty_to(writes, kKeptAccesses);
  empty_to(locks, kKeptAccesses);
  empty_to(ranges, kKeptRanges);
  empty_to(undo_, kKeptRanges);
  if (table_.size() > kKeptSlots) table_ = std::vector<uint32_t>(kKeptSlots);
  last_conflict = {};
  scratch_.reset();
  round.release_memory();
  reservation_.release();
  kept_bytes_ = 0;
  has_grown_ = false;
}

}  // namespace tactus
