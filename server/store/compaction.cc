#include "server/store/compaction.h"

#include "server/store/row_access.h"

namespace tactus {
namespace {

constexpr auto kRelaxed = std::memory_order_relaxed;

// A row may waste one part in this many, and the least step between two sizes of slot.
constexpr uint64_t kPartsPerMisfit = 8;

// A pass is due when one part in this many of the occupied memory could be won back.
constexpr uint64_t kPartsPerGain = 16;

// The row may be changing.
bool is_in(const Evacuation& evacuation, const Arena& arena, const Row& row) {
  if (evacuation.contains(arena.offset_of(&row))) return true;
  const size_t key_size = row.key_size.load(kRelaxed);
  const size_t slot_size = row.slot_size.load(kRelaxed);
  return sizeof(Row) + key_size + sizeof(Offset) <= slot_size &&
         sizeof(Row) + key_size + row.value_size.load(kRelaxed) > slot_size &&
         evacuation.contains(row_detail::block_of(row, key_size));
}

}  // namespace

uint64_t bytes_taken_by(const Row& row) {
  const size_t slot = row.slot_size.load(kRelaxed);
  const size_t value = row.value_size.load(kRelaxed);
  const bool is_inline = sizeof(Row) + row.key_size.load(kRelaxed) + value <= slot;
  return slot + (is_inline ? 0 : bytes_of(value_class(value)));
}

uint64_t misfit_bytes(const Row& row) {
  const uint64_t taken = bytes_taken_by(row);
  const uint64_t fitted = fitted_bytes(row.key_size.load(kRelaxed), row.value_size.load(kRelaxed));
  return taken > fitted + fitted / kPartsPerMisfit + kBlockAlignment ? taken - fitted : 0;
}

bool is_worth_compacting(const Store& store, uint64_t least_bytes) {
  const Arena::Usage usage = store.arena().usage();
  return usage.evacuable_bytes + store.misfit_bytes() >
         std::max(usage.occupied_bytes / kPartsPerGain, least_bytes);
}

// A value cannot move without its row. A reader validates by the stamp and the incarnation, and
// only the incarnation can change without a write.
bool move_row(Index& index, Row& row, Stamp stamp, Allocator& allocator) {
  const std::string_view value = value_of(allocator.arena(), row);
  Row* const copy =
      make_row(allocator, Budget::kHeadroom, row.table.load(kRelaxed), row.key(), value.size(), 0);
  if (copy == nullptr) return false;
  const std::optional<Offset> block =
      reserve_value(allocator, Budget::kHeadroom, *copy, value.size());
  if (!block) {
    free_row(allocator, *copy);
    return false;
  }
  write_value(allocator, *copy, value, *block);
  // A reader that raises the old row's rts after this will find it locked, or freed.
  copy->rts.store(row.rts.load(), kRelaxed);
  end_write(*copy, stamp);
  index.replace(row, *copy);
  free_row(allocator, row);
  return true;
}

CompactionPass::CompactionPass(Store& store, Scope scope)
    : store_(store),
      scope_(scope),
      allocator_(store.arena(), /*caches=*/false),
      evacuation_(store.arena().begin_evacuation()),
      indexes_(store.indexes()),
      misfit_correction_(-store.misfit_estimate()) {}

CompactionPass::~CompactionPass() {
  store_.arena().end_evacuation(evacuation_);
  if (done()) store_.add_misfit_bytes(misfit_correction_);
}

std::span<const RowRef> CompactionPass::step() {
  Index& index = *indexes_.back().index;
  if (!blocks_cursor_.done) {
    index.compact(blocks_cursor_, evacuation_, allocator_);
    return {};
  }
  if (rows_cursor_.done) {
    indexes_.pop_back();
    blocks_cursor_ = rows_cursor_ = {};
    return {};
  }
  const std::span<RowRef> found = std::span(rows_).first(index.walk(rows_cursor_, rows_));
  size_t count = 0;
  for (const RowRef ref : found) {
    if (!ref.row->stamp().present()) continue;
    const uint64_t misfit = misfit_bytes(*ref.row);
    misfit_correction_ += static_cast<int64_t>(misfit);
    if (misfit > 0 || scope_ == Scope::kAllRows || is_in(evacuation_, store_.arena(), *ref.row))
      found[count++] = ref;
  }
  return found.first(count);
}

bool CompactionPass::move(Row& row, Stamp stamp) {
  const auto misfit = static_cast<int64_t>(misfit_bytes(row));
  if (!move_row(*indexes_.back().index, row, stamp, allocator_)) return false;
  store_.add_misfit_bytes(-misfit);
  return true;
}

}  // namespace tactus
