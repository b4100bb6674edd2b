#include "server/txn/fetch.h"

#include <algorithm>
#include <array>

#include "server/txn/cache/borrower.h"
#include "server/txn/warden.h"

namespace tactus {
namespace {

constexpr unsigned kMaxBuckets = 4;
constexpr unsigned kMaxTornReads = 3;

// `value` is in the transaction's memory.
[[gnu::always_inline]] inline void take_row(Access& access, const RowState& state,
                                            std::string_view value, bool at_primary) {
  access.fetched = true;
  access.assumed = false;
  access.seen = state.stamp;
  access.value = value;
  // A tombstone's rts is lost when it is reclaimed, so only validation can promise absence.
  const bool rts_binds = at_primary && state.locked == 0 && state.stamp.present();
  access.valid_until = std::max(rts_binds ? state.rts : Version{}, state.stamp.version());
  access.lease = 0;
  if (at_primary) access.row = state;
}

[[gnu::noinline]] void fetch_through_owner(Txn& txn, Access& access, RowRef found, Epoch snapshot) {
  Query query = txn.query(access.table, access.partition);
  query.snapshot = snapshot;
  std::string_view value;
  const RowState state = txn.site.owner.fetch(query, access.key, found, value);
  take_row(access, state, txn.copy(value), txn.is_local(access));
}

// A row that holds still, and is no newer than the snapshot, is copied just once.
[[gnu::always_inline]] inline void fetch_here(Txn& txn, Access& access, RowRef found,
                                              Epoch snapshot) {
  if (found) {
    const RowGlimpse row(found);
    if (row.usable() && row.stamp.epoch() <= snapshot) {
      char* const value = txn.allocate(row.value_size);
      row.copy_value(value);
      const Version rts{found.row->rts.load()};
      const bool locked = txn.site.words.is_locked(found.row->lock.load(), txn.lock_word);
      if (row.unchanged()) {
        return take_row(access,
                        {txn.site.writer.arena().offset_of(found.row), row.stamp, rts,
                         found.incarnation, row.value_size, row.slot_size, locked},
                        {value, row.value_size}, txn.is_local(access));
      }
    }
  }
  fetch_through_owner(txn, access, found, snapshot);
}

// A run that has read nothing yet cannot be harmed by others, so they run between its steps, and
// their prefetches join its burst.
class OtherFibers final : public Interlude {
 public:
  explicit OtherFibers(Scheduler& scheduler) : scheduler_(scheduler) {}

  static bool may_run(const Txn& txn) {
    return !txn.has_looked && txn.locks.empty() && txn.region == nullptr &&
           txn.site.scheduler.has_others();
  }

  void pass_time() override { scheduler_.step_aside(); }

 private:
  Scheduler& scheduler_;
};

// The search for one remote row. Each step is part of one round.
class Search {
 public:
  void begin(Txn& txn, Access& access, Epoch snapshot, bool wants_value) {
    txn_ = &txn;
    access_ = &access;
    snapshot_ = snapshot;
    wants_value_ = wants_value;
    owner_ = txn.placement(access).primary;
    if (!txn.site.peers.traits().one_sided) return give_up();
    location_ = txn.site.locations.find(owner_, access.table, access.key.hash);
    if (location_) {
      step_ = Step::kRow;
    } else {
      begin_buckets();
    }
  }

  bool done() const { return step_ == Step::kDone; }

  void post() {
    Round& round = txn_->round;
    if (step_ == Step::kBucket) {
      round.read(owner_, bucket_offset_, bucket_.size(), bucket_.data());
    } else if (step_ == Step::kRow) {
      const size_t with_key = (sizeof(RowHeader) + access_->key.bytes.size() + 7) & ~size_t{7};
      const size_t size =
          wants_value_ ? location_.slot_size : std::min<size_t>(with_key, location_.slot_size);
      slot_ = {txn_->allocate(size), size};
      round.read(owner_, location_.offset, sizeof before_, &before_);
    } else if (step_ == Step::kAsk) {
      Query query = txn_->query(access_->table, access_->partition);
      query.wants_values = true;
      query.snapshot = snapshot_;
      if (wants_value_) ask_fetch(round, owner_, query, access_->key.bytes);
      if (!wants_shape_) return;
      round.ask(owner_).put_fixed(RequestKind::kShape);
      round.ask(owner_).put_fixed(query);
    }
  }

  // A row is read between two of its headers: the lines of one READ may come from different
  // moments.
  void post_slot() {
    if (step_ == Step::kRow) txn_->round.read(owner_, location_.offset, slot_.size(), slot_.data());
  }
  void post_closing_header() {
    if (step_ == Step::kRow) txn_->round.read(owner_, location_.offset, sizeof after_, &after_);
  }

  void collect() {
    if (step_ == Step::kBucket) {
      collect_bucket();
    } else if (step_ == Step::kRow) {
      collect_row();
    } else if (step_ == Step::kAsk) {
      collect_reply();
    }
  }

 private:
  enum class Step : uint8_t { kBucket, kRow, kAsk, kDone };

  HashShape& shape() const { return txn_->site.shapes[{access_->table, access_->partition}]; }

  void begin_buckets() {
    if (index_kind_of(access_->table) != IndexKind::kHash) return give_up();
    wants_shape_ = true;  // Should the search fail, the shape may be why.
    if (!shape().known()) return give_up();
    bucket_offset_ = shape().bucket_of(access_->key.hash);
    step_ = Step::kBucket;
  }

  void give_up() { step_ = wants_value_ || wants_shape_ ? Step::kAsk : Step::kDone; }

  void collect_bucket() {
    matches_ = match_bucket(bucket_, access_->key.hash);
    ++buckets_read_;
    try_next_match();
  }

  void try_next_match() {
    if (matches_.count > 0) {
      location_ = matches_.rows[--matches_.count];
      step_ = Step::kRow;
    } else if (matches_.overflow != Offset{} && buckets_read_ < kMaxBuckets) {
      bucket_offset_ = matches_.overflow;
      step_ = Step::kBucket;
    } else {
      give_up();
    }
  }

  void collect_row() {
    if (before_.stamp.busy() || before_.stamp != after_.stamp ||
        before_.incarnation != after_.incarnation) {
      if (++torn_reads_ == kMaxTornReads) give_up();
      return;
    }
    Reader slot({slot_.data(), slot_.size()});
    const auto header = slot.fixed<RowHeader>();
    const std::string_view key = slot.take(header.key_size);
    Site& site = txn_->site;
    if (!before_.stamp.present() || !slot.ok() || header.table != access_->table ||
        key != access_->key.bytes) {
      if (buckets_read_ > 0) return try_next_match();
      site.locations.forget(owner_, access_->table, access_->key.hash);
      return begin_buckets();
    }
    // In the order of the READs: the stamp, an rts that is therefore that version's, and the lock.
    const RowState state{location_.offset,
                         before_.stamp,
                         header.rts,
                         header.incarnation,
                         header.value_size,
                         location_.slot_size,
                         site.words.is_locked(after_.lock, txn_->lock_word)};
    if (buckets_read_ > 0)
      site.locations.remember(owner_, access_->table, access_->key.hash, location_);
    step_ = Step::kDone;
    if (!wants_value_) {
      access_->row = state;
    } else if (header.value_is_inline() && state.stamp.epoch() <= snapshot_) {
      take_row(*access_, state, slot.take(header.value_size), true);
    } else {
      wants_shape_ = false;
      give_up();
    }
  }

  void collect_reply() {
    Reader& replies = txn_->round.replies(owner_);
    step_ = Step::kDone;
    if (wants_value_) {
      take_fetched(*txn_, *access_, replies);
      const RowState& state = access_->row;
      if (state.stamp.present() && txn_->site.peers.traits().one_sided) {
        txn_->site.locations.remember(owner_, access_->table, access_->key.hash,
                                      {state.offset, static_cast<uint16_t>(state.slot_size)});
      }
    }
    if (wants_shape_) shape() = replies.fixed<HashShape>();
  }

  Txn* txn_ = nullptr;
  Access* access_ = nullptr;
  Epoch snapshot_{};
  NodeId owner_{};
  Step step_ = Step::kDone;
  bool wants_value_ = false;
  bool wants_shape_ = false;
  unsigned buckets_read_ = 0;
  unsigned torn_reads_ = 0;
  Offset bucket_offset_{};
  std::array<char, kBucketBytes> bucket_{};
  BucketMatches matches_;
  RowLocation location_;
  RowHeader before_{};
  RowHeader after_{};
  std::span<char> slot_;
};

[[gnu::noinline]] void search(Txn& txn, std::span<Access* const> accesses, Epoch snapshot,
                              bool wants_value) {
  txn.leave_region();
  txn.has_looked = true;
  const std::span<Search> searches = txn.allocate_array<Search>(accesses.size());
  for (size_t i = 0; i < accesses.size(); ++i)
    searches[i].begin(txn, *accesses[i], snapshot, wants_value);
  while (!std::all_of(searches.begin(), searches.end(),
                      [](const Search& each) { return each.done(); })) {
    for (Search& each : searches) each.post();
    txn.round.fence();
    for (Search& each : searches) each.post_slot();
    txn.round.fence();
    for (Search& each : searches) each.post_closing_header();
    txn.round.wait();
    for (Search& each : searches) each.collect();
  }
}

// Hands the users' rows to `read`, and returns the others.
template <typename Read>
std::span<Access*> read_users_rows(std::span<Access*> accesses, Read read) {
  const auto users = std::ranges::partition(
      accesses, [](const Access* access) { return is_system_table(access->table); });
  if (!users.empty()) read(std::span<Access*>(users));
  return accesses.first(accesses.size() - users.size());
}

[[gnu::noinline]] void fetch_remote(Txn& txn, std::span<Access*> accesses, Epoch snapshot) {
  if (txn.mode.from_cache && snapshot == kLatest)
    accesses = read_users_rows(accesses, [&](auto rows) { txn.site.borrower->read(txn, rows); });
  if (!accesses.empty()) search(txn, accesses, snapshot, /*wants_value=*/true);
}

void fetch_batch(Txn& txn, std::span<Access* const> accesses, Epoch snapshot) {
  auto* const probes = txn.allocate_raw<Probe>(accesses.size());
  std::array<Access*, kFetchBatch> here;
  std::array<Access*, kFetchBatch> remote;
  size_t here_count = 0;
  size_t remote_count = 0;
  bool any_of_users = false;
  IndexCache& indexes = txn.site.writer.indexes();
  for (Access* access : accesses) {
    any_of_users |= !is_system_table(access->table);
    if (reads_here(txn, *access->placement, snapshot)) {
      new (probes + here_count) Probe{indexes.index(access->table, access->partition), access->key};
      here[here_count++] = access;
    } else {
      remote[remote_count++] = access;
    }
  }
  OtherFibers others(txn.site.scheduler);
  find_all({probes, here_count}, txn.site.burst, OtherFibers::may_run(txn) ? &others : nullptr);
  txn.has_looked |= any_of_users;
  for (size_t i = 0; i < here_count; ++i) fetch_here(txn, *here[i], probes[i].found, snapshot);
  if (remote_count > 0) fetch_remote(txn, {remote.data(), remote_count}, snapshot);
}

bool is_guarded(const Txn& txn, Epoch snapshot) {
  return txn.warden != nullptr && snapshot == kLatest;
}

[[gnu::noinline]] void fetch_guarded(Txn& txn, std::span<Access* const> accesses) {
  for (size_t done = 0; done < accesses.size(); done += kFetchBatch) {
    std::array<Access*, kFetchBatch> batch;
    const auto end =
        std::copy_n(&accesses[done], std::min(kFetchBatch, accesses.size() - done), batch.begin());
    fetch_unguarded(
        txn, read_users_rows({batch.begin(), end}, [&](auto rows) { txn.warden->read(rows); }),
        kLatest);
  }
}

}  // namespace

void fetch(Txn& txn, std::span<Access* const> accesses, Epoch snapshot) {
  if (is_guarded(txn, snapshot)) return fetch_guarded(txn, accesses);
  fetch_unguarded(txn, accesses, snapshot);
}

void fetch_unguarded(Txn& txn, std::span<Access* const> accesses, Epoch snapshot) {
  for (size_t done = 0; done < accesses.size(); done += kFetchBatch) {
    fetch_batch(txn, accesses.subspan(done, std::min(kFetchBatch, accesses.size() - done)),
                snapshot);
  }
}

void fetch(Txn& txn, Access& access, Epoch snapshot) {
  const bool of_user = !is_system_table(access.table);
  if (!reads_here(txn, *access.placement, snapshot) ||
      (of_user && (is_guarded(txn, snapshot) || OtherFibers::may_run(txn)))) {
    Access* const only = &access;
    return fetch(txn, {&only, 1}, snapshot);
  }
  txn.has_looked |= of_user;
  IndexCache::Entry& entry = txn.site.writer.indexes().get(access.table, access.partition);
  fetch_here(txn, access, entry.index->find(access.key, entry.hint), snapshot);
}

void fetch_declared(Txn& txn) {
  const std::span<Access*> rows = txn.allocate_array<Access*>(txn.accesses.size());
  const auto end = std::ranges::copy_if(txn.accesses, rows.begin(), [](const Access* access) {
                     return !access->fetched;
                   }).out;
  fetch(txn, {rows.begin(), end}, txn.mode.snapshot);
}

void take_fetched(Txn& txn, Access& access, const RowState& state, std::string_view value) {
  take_row(access, state, txn.copy(value), true);
}

void take_fetched(Txn& txn, Access& access, Reader& reply) {
  const auto state = reply.fixed<RowState>();
  take_fetched(txn, access, state, reply.sized());
}

void fetch_again(Txn& txn, Access& access, RowRef& place, Epoch snapshot) {
  if (place && place.current()) return fetch_here(txn, access, place, snapshot);
  fetch(txn, access, snapshot);
  const bool is_here = txn.is_local(access) && access.row.offset != Offset{};
  place = is_here ? txn.site.owner.ref_of(access.row) : RowRef{};
}

void locate(Txn& txn, std::span<Access* const> accesses) {
  if (!txn.site.peers.traits().one_sided) return;
  std::array<Access*, kFetchBatch> batch;
  size_t count = 0;
  for (Access* access : accesses) {
    const bool may_exist = !access->fetched || access->seen.present();
    if (access->row.offset != Offset{} || !may_exist || txn.is_local(*access)) continue;
    batch[count++] = access;
    if (count == kFetchBatch)
      search(txn, {batch.data(), std::exchange(count, 0)}, kLatest, /*wants_value=*/false);
  }
  if (count > 0) search(txn, {batch.data(), count}, kLatest, /*wants_value=*/false);
}

void ask_fetch(Round& round, NodeId owner, const Query& query, std::string_view key) {
  Buffer& request = round.ask(owner);
  request.put_fixed(RequestKind::kFetch);
  request.put_fixed(query);
  request.put_sized(key);
}

}  // namespace tactus
