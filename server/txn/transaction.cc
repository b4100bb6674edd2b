#include "server/txn/transaction.h"

#include <cstring>
#include <tuple>

#include "server/procedure/input_check.h"
#include "server/txn/region.h"

namespace tactus {
namespace {

constexpr size_t kFirstSlots = 256;
constexpr size_t kSlotGrowth = 8;
constexpr size_t kKeptSlots = kFirstSlots * kSlotGrowth * kSlotGrowth;
constexpr size_t kMaxScratchBytes = size_t{2} << 30;

// In pieces: for the whole the compiler would use a string instruction, which is slow to start.
void clear_first_slots(uint32_t* slots) {
  constexpr size_t kPiece = 16;
#pragma GCC unroll 16
  for (size_t done = 0; done < kFirstSlots; done += kPiece)
    std::memset(slots + done, 0, kPiece * sizeof *slots);
}

}  // namespace

Txn::Txn(Site& where)
    : site(where),
      round(where.peers),
      table_(kFirstSlots * kSlotGrowth),
      slot_mask_(kFirstSlots - 1),
      accesses_before_growth_(kFirstSlots / 2) {
  // The lists grow with the table, so that a hardware region need not allocate for them.
  accesses.reserve(table_.size() / 2);
  writes.reserve(table_.size() / 2);
  locks.reserve(table_.size() / 2);
}

void Txn::begin(const RunMode& how) {
  mode = how;
  lock_word = site.words.replace_lock(lock_word);
  if (table_.size() > kKeptSlots) table_ = std::vector<uint32_t>(kKeptSlots);
  clear_first_slots(table_.data());
  slot_mask_ = kFirstSlots - 1;
  accesses_before_growth_ = kFirstSlots / 2;
  accesses.clear();
  locks.clear();
  writes.clear();
  scratch_.reset();
  misjudged = has_looked = false;
  blame = {};
  restart();
}

void Txn::restart() {
  for (Access* each : accesses) {
    each->intends_write |= each->written();
    if (each->assumed || is_local(*each)) each->fetched = false;
    each->assumed = each->read = each->confirmed = false;
    each->unchanged_since = kLatest;
  }
  discard_writes();
  ranges.clear();
  floor = Version{};
  chopped = false;
  failure.reset();
}

void Txn::grow_table() {
  const size_t slots = (slot_mask_ + 1) * (slot_mask_ + 1 < kKeptSlots ? kSlotGrowth : 2);
  if (slots > table_.size()) {
    leave_region();
    table_.resize(slots);
  }
  std::fill_n(table_.begin(), slots, 0);
  slot_mask_ = slots - 1;
  accesses_before_growth_ = slots / 2 - accesses.size();
  for (uint32_t place = 0; const Access* each : accesses)
    table_[slot_of(each->table, each->key)] = ++place;
}

void Txn::note_undo(Access& access) {
  if (undo_.size() == undo_.capacity()) leave_region();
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
  write_bytes = 0;
}

Footprint Txn::footprint() const {
  Footprint used{.refused_scans = refused_scans};
  for (const Access* each : accesses) {
    // Locking rows that every transaction reads, the catalogue's first, would stop them all.
    const bool written = each->written() || each->intends_write;
    const bool needed = !each->locks.empty() || (each->read && each->seen.present());
    if (written || each->lock_mode != 0 || (needed && each->partition != kEverywhere)) {
      used.rows.push_back({each->table, each->partition, std::string(each->key.bytes), written});
    }
  }
  for (const RangeRead& range : ranges) {
    if (range.partition == kEverywhere) continue;
    for (Reader rows(range.rows); !rows.empty(); rows.sized()) {
      used.rows.push_back({range.table, range.partition, std::string(rows.sized())});
    }
  }
  const auto name = [](const Footprint::Row& row) {
    return std::tie(row.partition, row.table, row.key);
  };
  std::stable_sort(used.rows.begin(), used.rows.end(),
                   [&](const auto& left, const auto& right) { return name(left) < name(right); });
  used.rows.erase(
      std::unique(used.rows.begin(), used.rows.end(),
                  [&](const auto& left, const auto& right) { return name(left) == name(right); }),
      used.rows.end());
  return used;
}

void Txn::stop(Error error) {
  leave_region();
  round.abandon();
  if (!failure) failure = std::move(error);
  throw Stopped{};
}

void Txn::grow_scratch(size_t size) {
  leave_region();
  // Once the procedure has been stopped, the commit still needs a little.
  if (!failure && (size > kMaxScratchBytes || scratch_.capacity() > kMaxScratchBytes - size)) {
    stop({ErrorCode::kTooLarge,
          fmt::format(
              "the transaction needs more than {} bytes of working memory; read less at a time",
              kMaxScratchBytes)});
  }
  scratch_.make_room(size);
}

void Txn::end_region() { std::exchange(region, nullptr)->end(); }

}  // namespace tactus
