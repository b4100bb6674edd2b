#include "server/txn/local_rows.h"

#include <tuple>

#include "common/random.h"
#include "server/catalogue/system_tables.h"
#include "server/store/short_hash.h"

namespace tactus {
namespace {

constexpr size_t kPageBytes = size_t{1} << 20;

// Takes the bytes of the page's last row, which begins at `start`, from `left`. If they do not fit,
// it cuts the row's value off and returns them.
uint32_t withhold_unless_fitting(Buffer& rows, size_t start, size_t& left) {
  Reader row(rows.view().substr(start));
  const size_t key_size = row.sized().size();
  const size_t key_end = rows.size() - row.rest().size();
  const size_t bytes = key_size + row.sized().size() + Ration::kRowBytes;
  if (bytes <= left) {
    left -= bytes;
    return 0;
  }
  rows.advance_to(rows.data() + key_end);
  rows.put_sized({});
  return static_cast<uint32_t>(bytes);
}

}  // namespace

[[gnu::always_inline]] inline void RangeDigest::add(uint64_t key_hash, Stamp stamp) {
  newest = std::max(newest, stamp.version());
  const uint64_t term = mix(key_hash + stamp.word());
  if (stamp.present()) {
    present += term;
  } else if (stamp.epoch() > tombstone_epoch) {
    tombstone_epoch = stamp.epoch();
    tombstones = term;
  } else if (stamp.epoch() == tombstone_epoch) {
    tombstones += term;
  }
}

LocalRows::LocalRows(RowWriter& writer, const VersionStore& versions, const LockWords& words,
                     bool cpu_atomics, Chaos* chaos)
    : writer_(writer),
      arena_(writer.arena()),
      reader_(arena_, versions),
      words_(words),
      cpu_atomics_(cpu_atomics),
      page_bytes_(shrinkable(chaos, "scan.page_bytes", kPageBytes)) {}

RowRef LocalRows::find(const RowQuery& query, HashedKey key) {
  IndexCache::Entry& entry = writer_.indexes().get(query.table, query.partition);
  if (query.extend_to != Version{}) raise_to(entry.index->gap_rts, query.extend_to);
  return entry.index->find(key, entry.hint);
}

RowState LocalRows::fetch(const RowQuery& query, HashedKey key, RowRef found,
                          std::string_view& value) {
  for (; found; found = find(query, key)) {
    const auto copy = reader_.read(found, RowParts::kValue, query.snapshot);
    auto state = copy ? inspect(found, query.lock, query.extend_to) : std::nullopt;
    if (!state) continue;
    // If the row has changed since the copy, its rts promises nothing about the copied version.
    state->locked |= state->stamp != copy->stamp;
    state->stamp = copy->stamp;
    value = copy->value;
    return *state;
  }
  value = {};
  return {};
}

RowState LocalRows::fetch(const RowQuery& query, HashedKey key, std::string_view& value) {
  RowQuery unextended = query;
  unextended.extend_to = {};
  const RowState state = fetch(query, key, find(unextended, key), value);
  if (query.extend_to == Version{} || state.stamp.present()) return state;
  return fetch(query, key, find(query, key), value);
}

RowState LocalRows::check(const RowQuery& query, HashedKey key) {
  while (const RowRef found = find(query, key)) {
    if (const auto state = inspect(found, query.lock, query.extend_to)) return *state;
  }
  return {};
}

// Copies the row to the end of `rows`, and keeps it there if it belongs in the page. The returned
// key lasts until the next call. Returns nothing if the row has been freed.
[[gnu::always_inline]] inline std::optional<RowView> LocalRows::append_row(const RowQuery& query,
                                                                           RowRef ref,
                                                                           Buffer& rows) {
  const OptimisticRowRead read(ref);
  if (read.usable() && read.stamp.epoch() <= query.snapshot) {
    char* const key = write_varint(rows.room(read.slot_size + 2 * kMaxVarintBytes), read.key_size);
    read.copy_key(key);
    char* end = nullptr;
    if (query.wants_values && read.stamp.present()) {
      char* const value = write_varint(key + read.key_size, read.value_size);
      read.copy_value(value);
      end = value + read.value_size;
    }
    if (read.unchanged()) {
      if (end != nullptr) rows.advance_to(end);
      return RowView{read.stamp, {key, read.key_size}};
    }
  }
  const auto row = reader_.read(ref, query.wants_values ? RowParts::kKeyAndValue : RowParts::kKey,
                                query.snapshot);
  if (row && query.wants_values && row->stamp.present()) {
    rows.put_sized(row->key);
    rows.put_sized(row->value);
  }
  return row;
}

ScanSummary LocalRows::scan(const RowQuery& query, const Range& range, Buffer& rows,
                            Ration ration) {
  IndexCache::Entry& entry = writer_.indexes().get(query.table, query.partition);
  if (query.extend_to != Version{}) raise_to(entry.index->gap_rts, query.extend_to);
  const size_t full = rows.size() + page_bytes_;
  size_t wanted = query.wants_values ? range.limit : Range().limit;
  size_t left = ration.bytes;
  ScanSummary summary;
  Range rest = range;
  for (size_t asked = std::min(wanted, scan_batch_.size());; asked = scan_batch_.size()) {
    const size_t count = entry.index->scan(rest, {scan_batch_.data(), asked}, entry.hint);
    const std::tuple before(summary, wanted, rows.size(), left);
    std::string_view last_key;
    size_t done = 0;
    for (; done < count; ++done) {
      const RowRef ref = scan_batch_[done];
      RowState state;
      read_lock_state(*ref.row, query.lock, query.extend_to, state);
      summary.locked |= state.locked;
      const size_t start = rows.size();
      const auto row = append_row(query, ref, rows);
      if (!row) break;
      summary.digest.add(hash_short(last_key = row->key), row->stamp);
      if (!query.wants_values || !row->stamp.present()) continue;
      if (ration.bytes != 0) [[unlikely]] {
        // This changes `rows` only if the page ends, so `last_key` stays valid.
        summary.withheld_bytes = withhold_unless_fitting(rows, start, left);
        if (summary.withheld_bytes != 0) return summary;
      }
      if (--wanted == 0 || rows.size() >= full) return summary;
    }
    if (done < count) {
      // A row was freed, and its key may have a new row that this batch missed. Repeat the batch.
      std::tie(summary, wanted, std::ignore, left) = before;
      rows.advance_to(rows.data() + std::get<2>(before));
      continue;
    }
    summary.exhausted = count < asked || (range.reverse && last_key.empty());
    if (summary.exhausted != 0) return summary;
    scan_bound_.assign(last_key);
    if (!range.reverse) scan_bound_ += '\0';
    (range.reverse ? rest.to : rest.from) = scan_bound_;
  }
}

LockResult LocalRows::lock(const RowQuery& query, HashedKey key, size_t value_size,
                           RowState& state) {
  RowRef ref = state.offset != Offset{} ? ref_of(state)
               : query.expects_absence  ? RowRef{}
                                        : find(query, key);
  for (;; ref = {}) {
    if (!ref) {
      // A full node must still record outcomes and drop tables. Users' rows are admitted later.
      const auto ensured =
          writer_.ensure_row(query.table, query.partition, key, value_size, query.lock,
                             is_system_table(query.table) ? Budget::kUnlimited : Budget::kHeadroom);
      ref = ensured.ref;
      if (!ref) return LockResult::kNoMemory;
      if (ensured.created) {
        // A reader of the gap has either raised its rts by now, or will find the placeholder.
        const Index& index = *writer_.indexes().get(query.table, query.partition).index;
        state = {.rts = Version{index.gap_rts.load()}};
        raise_to(ref.row->rts, state.rts);
        describe(ref, state);
        return LockResult::kHeld;
      }
    }
    if (const std::optional<LockResult> result = try_lock(ref, query.lock, state)) return *result;
  }
}

}  // namespace tactus
