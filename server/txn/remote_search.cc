#include "server/txn/remote_search.h"

#include <algorithm>
#include <array>

#include "server/txn/row_requests.h"

namespace tactus {
namespace {

constexpr unsigned kMaxBuckets = 4;
constexpr unsigned kMaxTornReads = 3;

// The search for one remote row, a step for each round. It READs the row if its location is known.
// For a hash table it can learn the location by READing buckets. If those fail it asks the primary.
class Search {
 public:
  void begin(Txn& txn, Access& access, Epoch snapshot, bool wants_value) {
    txn_ = &txn;
    access_ = &access;
    snapshot_ = snapshot;
    wants_value_ = wants_value;
    owner_ = access.placement->primary;
    if (!txn.worker.peers.traits().one_sided) return ask_primary();
    location_ = txn.worker.remote_locations.rows.find(owner_, access.table, access.key.hash);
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
      RowQuery query = txn_->query(access_->table, access_->partition);
      query.wants_values = true;
      query.snapshot = snapshot_;
      if (wants_value_) request_fetch(round, owner_, query, access_->key.bytes);
      if (wants_shape_) request_shape(round, owner_, query);
    }
  }

  // The cache lines of one READ may come from different moments. So a row's slot is read after one
  // READ of its header and before another, and counts only if those two agree.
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

  HashShape& shape() const {
    return txn_->worker.remote_locations.hash_shapes[{access_->table, access_->partition}];
  }

  void begin_buckets() {
    if (index_kind_of(access_->table) != IndexKind::kHash) return ask_primary();
    wants_shape_ = true;  // If the search fails, a stale shape may be the reason.
    if (!shape().known()) return ask_primary();
    bucket_offset_ = shape().bucket_of(access_->key.hash);
    step_ = Step::kBucket;
  }

  void ask_primary() { step_ = wants_value_ || wants_shape_ ? Step::kAsk : Step::kDone; }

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
      ask_primary();
    }
  }

  void collect_row() {
    if (before_.stamp.busy() || before_.stamp != after_.stamp ||
        before_.incarnation != after_.incarnation) {
      if (++torn_reads_ == kMaxTornReads) ask_primary();
      return;
    }
    Reader slot({slot_.data(), slot_.size()});
    const auto header = slot.fixed<RowHeader>();
    const std::string_view key = slot.take(header.key_size);
    WorkerContext& worker = txn_->worker;
    if (!before_.stamp.present() || !slot.ok() || header.table != access_->table ||
        key != access_->key.bytes) {
      if (buckets_read_ > 0) return try_next_match();
      worker.remote_locations.rows.forget(owner_, access_->table, access_->key.hash);
      return begin_buckets();
    }
    // Each word comes from a later READ than the one before: the stamp, then the rts, then the lock
    // word. The stamp did not change throughout, so the rts belongs to that version.
    const RowState state{location_.offset,
                         before_.stamp,
                         header.rts,
                         header.incarnation,
                         header.value_size,
                         location_.slot_size,
                         worker.lock_words.is_locked(after_.lock, txn_->lock_word)};
    if (buckets_read_ > 0)
      worker.remote_locations.rows.remember(owner_, access_->table, access_->key.hash, location_);
    step_ = Step::kDone;
    if (!wants_value_) {
      access_->row = state;
    } else if (header.value_is_inline() && state.stamp.epoch() <= snapshot_) {
      access_->set_fetched(state, slot.take(header.value_size), /*at_primary=*/true);
    } else {
      wants_shape_ = false;
      ask_primary();
    }
  }

  void collect_reply() {
    Reader& replies = txn_->round.replies(owner_);
    step_ = Step::kDone;
    if (wants_value_) {
      take_fetched(*txn_, *access_, replies);
      const RowState& state = access_->row;
      if (state.stamp.present() && txn_->worker.peers.traits().one_sided) {
        txn_->worker.remote_locations.rows.remember(
            owner_, access_->table, access_->key.hash,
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

void search(Txn& txn, std::span<Access* const> accesses, Epoch snapshot, bool wants_value) {
  txn.may_step_aside = false;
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

}  // namespace

void fetch_from_primaries(Txn& txn, std::span<Access* const> accesses, Epoch snapshot) {
  search(txn, accesses, snapshot, /*wants_value=*/true);
}

void locate(Txn& txn, std::span<Access* const> accesses) {
  if (!txn.worker.peers.traits().one_sided) return;
  std::array<Access*, kFetchBatch> batch;
  size_t count = 0;
  for (Access* access : accesses) {
    const bool may_exist = !access->fetched || access->seen.present();
    if (access->row.offset != Offset{} || !may_exist || access->is_local()) continue;
    batch[count++] = access;
    if (count == kFetchBatch)
      search(txn, {batch.data(), std::exchange(count, 0)}, kLatest, /*wants_value=*/false);
  }
  if (count > 0) search(txn, {batch.data(), count}, kLatest, /*wants_value=*/false);
}

void take_fetched(Txn& txn, Access& access, const RowState& state, std::string_view value) {
  access.set_fetched(state, txn.copy(value), /*at_primary=*/true);
}

void take_fetched(Txn& txn, Access& access, Reader& reply) {
  const auto state = reply.fixed<RowState>();
  take_fetched(txn, access, state, reply.sized());
}

}  // namespace tactus
