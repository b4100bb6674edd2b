#include "server/txn/transaction.h"

#include <tuple>

#include "server/txn/region.h"
#include "tactus/limits.h"

namespace tactus {
namespace {

constexpr size_t kInitialSlots = 1024;
constexpr size_t kMaxScratchBytes = size_t{2} << 30;

size_t bytes_of(const Access& access) {
  if (!access.written() || is_system_table(access.table)) return 0;
  return access.key.bytes.size() + access.change.value.size();
}

}  // namespace

Txn::Txn(Site& where) : site(where), round(where.peers), table_(kInitialSlots) {
  // The lists grow with the table, so that a hardware region need not allocate for them.
  accesses.reserve(kInitialSlots / 2);
  writes.reserve(kInitialSlots / 2);
  locks.reserve(kInitialSlots / 2);
  used_slots_.reserve(kInitialSlots / 2);
}

void Txn::begin(const RunMode& how) {
  mode = how;
  lock_word = site.words.next_lock();
  if (table_.size() > 16 * kInitialSlots) {
    table_ = std::vector<uint32_t>(kInitialSlots);
  } else {
    for (const uint32_t slot : used_slots_) table_[slot] = 0;
  }
  used_slots_.clear();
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

[[gnu::always_inline]] inline size_t Txn::slot_of(TableId table, HashedKey key) const {
  const size_t mask = table_.size() - 1;
  for (size_t slot = (key.hash + raw(table) * size_t{37}) & mask;; slot = (slot + 1) & mask) {
    if (table_[slot] == 0) return slot;
    const Access& other = *accesses[table_[slot] - 1];
    if (other.key.hash == key.hash && other.table == table && other.key.bytes == key.bytes)
      return slot;
  }
}

Access& Txn::access(TableId table, PartitionId partition, HashedKey key) {
  if (accesses.size() * 2 >= table_.size()) grow_table();
  const size_t slot = slot_of(table, key);
  if (table_[slot] != 0) return *accesses[table_[slot] - 1];
  char* const memory = allocate(sizeof(Access) + key.bytes.size());
  write_raw(memory + sizeof(Access), key.bytes);
  auto* added = new (memory) Access;
  added->table = table;
  added->partition = partition;
  added->key = {{memory + sizeof(Access), key.bytes.size()}, key.hash};
  accesses.push_back(added);
  table_[slot] = static_cast<uint32_t>(accesses.size());
  used_slots_.push_back(static_cast<uint32_t>(slot));
  return *added;
}

void Txn::grow_table() {
  leave_region();
  table_.assign(table_.size() * 2, 0);
  used_slots_.clear();
  for (size_t i = 0; i < accesses.size(); ++i) {
    const size_t slot = slot_of(accesses[i]->table, accesses[i]->key);
    table_[slot] = static_cast<uint32_t>(i + 1);
    used_slots_.push_back(static_cast<uint32_t>(slot));
  }
}

void Txn::change(Access& access, const Change& change) {
  if (open_marks_ > 0) {
    if (undo_.size() == undo_.capacity()) leave_region();
    undo_.push_back({&access, access.change});
  }
  if (!std::exchange(access.listed, true)) writes.push_back(&access);
  set_change(access, change);
  if (write_bytes > kMaxWriteBytes) {
    stop({ErrorCode::kTooLarge,
          fmt::format("the transaction writes more than the limit of {} bytes; split it",
                      kMaxWriteBytes)});
  }
}

[[gnu::always_inline]] inline void Txn::set_change(Access& access, const Change& change) {
  write_bytes -= bytes_of(access);
  access.change = change;
  write_bytes += bytes_of(access);
}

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
  Footprint used;
  for (const Access* each : accesses) {
    // Locking rows that every transaction reads, the catalogue's first, would stop them all.
    const bool written = each->written() || each->intends_write;
    const bool held_before = !each->locks.empty();
    if (written ||
        (each->partition != kEverywhere && (held_before || (each->read && each->seen.present())))) {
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

void Txn::check_growth(size_t size) {
  leave_region();
  // Once the procedure has been stopped, the commit still needs a little.
  if (failure || (size <= kMaxScratchBytes && scratch_.capacity() <= kMaxScratchBytes - size))
    return;
  stop({ErrorCode::kTooLarge,
        fmt::format(
            "the transaction needs more than {} bytes of working memory; read less at a time",
            kMaxScratchBytes)});
}

void Txn::end_region() { std::exchange(region, nullptr)->end(); }

}  // namespace tactus
