#include "server/txn/owner.h"

#include <array>
#include <bit>
#include <tuple>

#include "common/random.h"
#include "server/store/remote_hash.h"
#include "server/store/short_hash.h"

namespace tactus {
namespace {

constexpr size_t kPageBytes = size_t{1} << 20;

}  // namespace

// A bool that is neither 0 nor 1 must not even be looked at.
Query take_query(Reader& request) {
  const auto bytes = request.fixed<std::array<uint8_t, sizeof(Query)>>();
  TACTUS_CHECK(request.ok() && bytes[offsetof(Query, wants_values)] <= 1 &&
               bytes[offsetof(Query, expects_absence)] <= 1);
  return std::bit_cast<Query>(bytes);
}

HashedKey take_key(Reader& request) {
  const std::string_view key = request.sized();
  return {key, hash_key(key)};
}

Range take_range(Reader& request) {
  const auto shape = request.fixed<ScanShape>();
  return {request.sized(), request.sized(), shape.limit, shape.reverse != 0};
}

void put_range(Buffer& request, const Range& range) {
  request.put_fixed(ScanShape{range.limit, range.reverse ? 1U : 0U});
  request.put_sized(range.from);
  request.put_sized(range.to);
}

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

Owner::Owner(RowWriter& writer, const History& history, const LockWords& words, bool cpu_atomics)
    : writer_(writer),
      arena_(writer.arena()),
      reader_(arena_, history),
      words_(words),
      cpu_atomics_(cpu_atomics) {}

RowRef Owner::find(const Query& query, HashedKey key) {
  IndexCache::Entry& entry = writer_.indexes().get(query.table, query.partition);
  if (query.extend_to != Version{}) raise_to(entry.index->gap_rts, query.extend_to);
  return entry.index->find(key, entry.hint);
}

RowRef Owner::find_unextended(Query query, HashedKey key) {
  query.extend_to = {};
  return find(query, key);
}

RowState Owner::fetch(const Query& query, HashedKey key, RowRef found, std::string_view& value) {
  for (; found; found = find(query, key)) {
    const auto copy = reader_.read(found, RowParts::kValue, query.snapshot);
    auto state = copy ? inspect(found, query.lock, query.extend_to) : std::nullopt;
    if (!state) continue;
    state->locked |= state->stamp != copy->stamp;  // Its rts speaks of another version.
    state->stamp = copy->stamp;
    value = copy->value;
    return *state;
  }
  value = {};
  return {};
}

RowState Owner::check(const Query& query, HashedKey key) {
  while (const RowRef found = find(query, key)) {
    if (const auto state = inspect(found, query.lock, query.extend_to)) return *state;
  }
  return {};
}

// Writes the row after the end of `rows`, and advances past it if it belongs in the page. Its key
// lasts until the next call. Nothing if the row has been freed.
[[gnu::always_inline]] inline std::optional<RowView> Owner::append_row(const Query& query,
                                                                       RowRef ref, Buffer& rows) {
  const RowGlimpse glimpse(ref);
  if (glimpse.usable() && glimpse.stamp.epoch() <= query.snapshot) {
    char* const key =
        write_varint(rows.room(glimpse.slot_size + 2 * kMaxVarintBytes), glimpse.key_size);
    glimpse.copy_key(key);
    char* end = nullptr;
    if (query.wants_values && glimpse.stamp.present()) {
      char* const value = write_varint(key + glimpse.key_size, glimpse.value_size);
      glimpse.copy_value(value);
      end = value + glimpse.value_size;
    }
    if (glimpse.unchanged()) {
      if (end != nullptr) rows.advance_to(end);
      return RowView{glimpse.stamp, {key, glimpse.key_size}};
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

ScanSummary Owner::scan(const Query& query, const Range& range, Buffer& rows) {
  IndexCache::Entry& entry = writer_.indexes().get(query.table, query.partition);
  if (query.extend_to != Version{}) raise_to(entry.index->gap_rts, query.extend_to);
  const size_t full = rows.size() + kPageBytes;
  size_t wanted = query.wants_values ? range.limit : Range().limit;
  ScanSummary summary;
  Range rest = range;
  for (size_t asked = std::min(wanted, found_.size());; asked = found_.size()) {
    const size_t count = entry.index->scan(rest, {found_.data(), asked}, entry.hint);
    const std::tuple before(summary, wanted, rows.size());
    std::string_view last_key;
    size_t done = 0;
    for (; done < count; ++done) {
      const RowRef ref = found_[done];
      if (query.extend_to != Version{}) raise_to(ref.row->rts, query.extend_to);
      summary.locked |= words_.is_locked(ref.row->lock.load(), query.lock);
      const auto row = append_row(query, ref, rows);
      if (!row) break;
      summary.digest.add(hash_short(last_key = row->key), row->stamp);
      if (query.wants_values && row->stamp.present() && (--wanted == 0 || rows.size() >= full))
        return summary;
    }
    if (done < count) {  // The freed row's key may have a new row, which this batch has missed.
      std::tie(summary, wanted, std::ignore) = before;
      rows.advance_to(rows.data() + std::get<2>(before));
      continue;
    }
    summary.exhausted = count < asked || (range.reverse && last_key.empty());
    if (summary.exhausted != 0) return summary;
    bound_.assign(last_key);
    if (!range.reverse) bound_ += '\0';
    (range.reverse ? rest.to : rest.from) = bound_;
  }
}

LockResult Owner::lock(const Query& query, HashedKey key, size_t value_size, RowState& state) {
  RowRef ref = state.offset != Offset{} ? ref_of(state)
               : query.expects_absence  ? RowRef{}
                                        : find(query, key);
  for (;; ref = {}) {
    if (!ref) {
      const bool exempt = is_system_table(query.table) || value_size == 0;
      const auto ensured =
          writer_.ensure_row(query.table, query.partition, key, value_size, query.lock,
                             exempt ? Budget::kHeadroom : Budget::kLimited);
      ref = ensured.ref;
      if (!ref) return LockResult::kNoMemory;
      if (ensured.created) {
        // Whoever relied on the gap raised this first, or will find the placeholder.
        const Index& index = *writer_.indexes().get(query.table, query.partition).index;
        state = {.rts = Version{index.gap_rts.load()}};
        raise_to(ref.row->rts, state.rts);
        describe(ref, state);
        return LockResult::kHeld;
      }
    }
    bool freed = false;
    const LockResult result = lock_found(ref, query.lock, state, freed);
    if (!freed) return result;
  }
}

LockResult Owner::lock_found(RowRef ref, uint64_t lock, RowState& state, bool& freed) const {
  Row& row = *ref.row;
  uint64_t word = row.lock.load(std::memory_order_relaxed);
  const bool held =
      cpu_atomics_ && words_.is_free(word) && row.lock.compare_exchange_strong(word, lock);
  const auto found = inspect(ref, lock, Version{});
  freed = !found;
  if (freed && held) row.lock.compare_exchange_strong(lock, 0);
  if (found) state = *found;
  return held ? LockResult::kHeld : cpu_atomics_ ? LockResult::kBusy : LockResult::kFound;
}

// The gaps are extended only for an absent key, since that holds up every insert.
RowState Owner::answer_fetch(const Query& query, HashedKey key, Buffer& reply) {
  std::string_view value;
  RowState state = fetch(query, key, find_unextended(query, key), value);
  if (query.extend_to != Version{} && !state.stamp.present())
    state = fetch(query, key, find(query, key), value);
  reply.put_fixed(state);
  reply.put_sized(value);
  return state;
}

void Owner::answer_lock(const Query& query, HashedKey key, size_t value_size, Buffer& reply) {
  RowState state;
  const LockResult result = lock(query, key, value_size, state);
  // The peer may never write it, and does not say so.
  if (result == LockResult::kHeld && state.stamp == Stamp()) {
    writer_.graves().push_back({ref_of(state), query.partition});
  }
  reply.put_fixed(result);
  reply.put_fixed(state);
}

void Owner::serve(RequestKind kind, Reader& request, Buffer& reply) {
  const Query query = take_query(request);
  if (kind == RequestKind::kFetch && query.wants_values) {
    answer_fetch(query, take_key(request), reply);
  } else if (kind == RequestKind::kFetch) {
    reply.put_fixed(check(query, take_key(request)));
    reply.put_sized({});
  } else if (kind == RequestKind::kScan) {
    rows_.clear();
    const ScanSummary summary = scan(query, take_range(request), rows_);
    reply.put_sized(rows_.view());
    reply.put_fixed(summary);
  } else if (kind == RequestKind::kLock) {
    const size_t value_size = request.varint();
    answer_lock(query, take_key(request), value_size, reply);
  } else if (kind == RequestKind::kStamp) {
    if (const RowRef found = find_unextended(query, take_key(request)))
      raise_to(found.row->rts, query.extend_to);
  } else {
    TACTUS_CHECK(kind == RequestKind::kShape);
    reply.put_fixed(shape_of(*writer_.indexes().get(query.table, query.partition).index));
  }
}

}  // namespace tactus
