#include "server/cache/cache_server.h"

#include "common/log.h"
#include "common/routing.h"
#include "server/cache/cache_requests.h"
#include "server/txn/row_requests.h"

namespace tactus {
namespace {

constexpr size_t kMaxCachedValueBytes = size_t{4} << 10;
constexpr size_t kMaxPageBytes = size_t{64} << 10;
constexpr size_t kRowsPerRecall = 1024;

const Holding* holding_of(const Recall& recall, NodeId node) {
  const auto found = std::ranges::find(recall.holders, node, &Holding::node);
  return found == recall.holders.end() ? nullptr : &*found;
}

absl::InlinedVector<NodeId, 4> holders_of(std::span<const Recall> recalls) {
  absl::InlinedVector<NodeId, 4> nodes;
  for (const Recall& recall : recalls) {
    for (const Holding& holder : recall.holders) {
      if (std::ranges::count(nodes, holder.node) == 0) nodes.push_back(holder.node);
    }
  }
  return nodes;
}

bool is_cacheable(const RowName& row) {
  return !is_system_table(row.table) && row.partition != kEverywhere;
}

}  // namespace

CacheServer::CacheServer(const Parts& parts)
    : parts_(parts),
      worker_(parts.worker),
      retains_(parts.scheme == CacheKind::kRetained),
      reader_(worker_.writer.arena(), worker_.versions) {
  RequestHandlers& handlers = worker_.peers.handlers();
  handlers.add_deferrable(kFetchPageRequest, std::bind_front(&CacheServer::serve_fetch, this));
  handlers.add(
      kRecallRequest,
      [this](NodeId, Reader& request, Buffer& reply) { return serve_recall(request, reply); },
      retains_ ? Blocking::kYes : Blocking::kNo);
  handlers.add(kCallbackAnswer, [this](NodeId peer, Reader& notice, Buffer&) {
    return serve_callback_answer(peer, notice);
  });
}

Result<void> CacheServer::serve_fetch(NodeId peer, Reader& request, Buffer& reply) {
  TACTUS_TRY_ASSIGN(const RowQuery query, take_query(worker_.view, request));
  TACTUS_TRY_ASSIGN(const HashedKey key, take_key(request));
  TACTUS_TRY(require_field(query.partition != kEverywhere, "a row that every node has"));
  answer_fetch(peer, query, key, reply);
  return {};
}

void CacheServer::answer_fetch(NodeId peer, const RowQuery& query, HashedKey key, Buffer& reply) {
  TACTUS_CHECK(query.partition != kEverywhere);
  lend(peer, query, key, tactus::answer_fetch(worker_, query, key, reply));
  reply.put_sized(page_.view());

  std::optional<Recall> oldest = parts_.directories[raw(query.partition)].make_room();
  if (!oldest) return;
  if (!retains_) return invalidate({&*oldest, 1});
  evictions_.push_back(std::move(*oldest));
  if (!std::exchange(evicting_, true)) worker_.peers.fiber_pool().start([this] { evict(); });
}

// One fiber makes all the evictions, because a silent holder keeps a fiber waiting for a whole
// lease.
void CacheServer::evict() {
  while (!evictions_.empty()) {
    const auto first =
        evictions_.end() - std::min<ptrdiff_t>(std::ssize(evictions_), kRowsPerRecall);
    std::vector<Recall> batch(std::make_move_iterator(first),
                              std::make_move_iterator(evictions_.end()));
    evictions_.erase(first, evictions_.end());
    call_back(batch, {});
  }
  evicting_ = false;
}

// Puts the row's page in `page_`. A writer locks its row and then the directory, so either it finds
// this holder there, or its row is seen to be locked and is left out of the page.
void CacheServer::lend(NodeId peer, const RowQuery& query, HashedKey key, const RowState& state) {
  PageHeader header{.generation = retains_ ? parts_.leases.renew(peer, parts_.clock.now()) : 0};
  page_.clear();
  page_.put_fixed(header);
  if (!state.stamp.present() || state.value_size > kMaxCachedValueBytes) return;
  const RowName row = RowName::of(query.table, query.partition, key.hash);
  const auto neighbours = [&] { return neighbours_of(query, key); };
  const auto append = [&](const PageRow& each) { return append_if_stable(query, each); };
  header.copy =
      directory_of(row)
          .lend(row, worker_.rows.ref_of(state), {peer, header.generation}, {neighbours, append})
          .value_or(PageVersion{});
  write_fixed(page_.data(), header);
}

std::vector<PageRow> CacheServer::neighbours_of(const RowQuery& query, HashedKey key) {
  std::array<RowRef, kMaxPageRows> found;
  const Index& index = *worker_.writer.indexes().get(query.table, query.partition).index;
  std::vector<PageRow> rows;
  for (const RowRef ref : std::span(found).first(index.page_of(key, found))) {
    const auto row = reader_.read(ref, RowParts::kKey, kLatest);
    if (row && row->stamp.present()) rows.push_back({hash_key(row->key), ref});
  }
  return rows;
}

bool CacheServer::append_if_stable(const RowQuery& query, const PageRow& row) {
  if (page_.size() > shrinkable(worker_.chaos, "cache.page_bytes", kMaxPageBytes) ||
      row.ref.row->value_size.load(std::memory_order_relaxed) > kMaxCachedValueBytes ||
      parts_.policy.is_being_written(RowName::of(query.table, query.partition, row.key_hash))) {
    return false;
  }
  const auto copy = reader_.read(row.ref, RowParts::kKeyAndValue, kLatest);
  const auto state = worker_.rows.inspect(row.ref, 0, Version{});
  if (!copy || !state || state->locked != 0 || state->stamp != copy->stamp ||
      !copy->stamp.present() || copy->value.size() > kMaxCachedValueBytes) {
    return false;
  }
  page_.put_fixed(*state);
  page_.put_sized(copy->key);
  page_.put_sized(copy->value);
  return true;
}

bool CacheServer::is_current(const RowName& row, PageVersion copy) {
  return copy.page != 0 && is_cacheable(row) && directory_of(row).is_current(row, copy);
}

bool CacheServer::recall(std::span<const RowName> rows, const WriterId& writer) {
  std::vector<Recall> recalls;
  const size_t per_recall = shrinkable(worker_.chaos, "cache.rows_per_recall", kRowsPerRecall);
  for (size_t done = 0; done < rows.size(); done += per_recall, recalls.clear()) {
    for (const RowName& row : rows.subspan(done, std::min(per_recall, rows.size() - done))) {
      if (auto recall = is_cacheable(row) ? directory_of(row).outdate(row) : std::nullopt)
        recalls.push_back(std::move(*recall));
    }
    if (!retains_) {
      invalidate(recalls);
    } else if (!recalls.empty() && !call_back(recalls, writer)) {
      return false;
    }
  }
  return true;
}

void CacheServer::invalidate(std::span<const Recall> recalls) {
  if (!parts_.policy.wants_invalidations()) return;
  for (const NodeId node : holders_of(recalls)) {
    Buffer notices;
    for (const Recall& recall : recalls) {
      if (holding_of(recall, node) == nullptr) continue;
      notices.put_fixed(kInvalidateNotice);
      notices.put_fixed(recall.page);
      notices.put_fixed(recall.row);
    }
    worker_.peers.notify(node, notices.view());
  }
}

bool CacheServer::call_back(std::span<Recall> recalls, const WriterId& writer) {
  Callback callback{recalls, &worker_.scheduler.current(), holders_of(recalls)};
  const uint64_t ticket = ++last_ticket_;
  std::optional<Instant> until = give_up_on_lapsed(callback);
  for (const NodeId node : callback.awaited) {
    Buffer notice;
    notice.put_fixed(kCallbackNotice);
    notice.put_varint(ticket);
    notice.put_fixed(writer);
    for (const Recall& recall : recalls) {
      if (holding_of(recall, node) == nullptr) continue;
      notice.put_fixed(recall.page);
      notice.put_fixed(recall.row);
      const size_t rows = parts_.policy.locks_cached_rows() ? recall.key_hashes.size() : 0;
      notice.put_varint(rows);
      for (const uint64_t key_hash : std::span(recall.key_hashes).first(rows))
        notice.put_fixed(key_hash);
    }
    worker_.peers.notify(node, notice.view());
  }
  callbacks_[ticket] = &callback;
  for (; until; until = give_up_on_lapsed(callback)) worker_.scheduler.suspend_until(*until);
  callbacks_.erase(ticket);
  for (const Recall& recall : recalls) directory_of(recall.row).end_recall(recall);
  return !callback.refused;
}

// Stops waiting for the holders whose leases have ended. Returns when the next lease of the others
// ends, or nothing if nobody is left to wait for.
std::optional<Instant> CacheServer::give_up_on_lapsed(Callback& callback) {
  const Instant now = parts_.clock.now();
  std::optional<Instant> first_end;
  const auto has_lapsed = [&](NodeId node) {
    bool lapsed = true;
    for (Recall& recall : callback.recalls) {
      for (Holding& holder : recall.holders) {
        if (holder.node != node) continue;
        const std::optional<Instant> end = parts_.leases.end_of(holder, now);
        if (end) first_end = std::min(*end, first_end.value_or(*end));
        if (!end) holder.rows = 0;
        lapsed &= !end;
      }
    }
    return lapsed;
  };
  auto& awaited = callback.awaited;
  awaited.erase(std::remove_if(awaited.begin(), awaited.end(), has_lapsed), awaited.end());
  return first_end;
}

// An answer that comes after its holder's lease has ended is ignored.
Result<void> CacheServer::serve_callback_answer(NodeId peer, Reader& notice) {
  const auto found = callbacks_.find(notice.varint());
  const bool refused = notice.fixed<uint8_t>() != 0;
  Reader in_use(notice.sized());
  TACTUS_TRY(require_whole(notice));
  if (found == callbacks_.end()) return {};
  Callback& callback = *found->second;
  const auto awaited = std::ranges::find(callback.awaited, peer);
  if (awaited == callback.awaited.end()) return {};
  const auto pages =
      static_cast<size_t>(std::ranges::count_if(callback.recalls, [peer](const Recall& recall) {
        return holding_of(recall, peer) != nullptr;
      }));
  TACTUS_TRY(require_field(in_use.rest().size() == pages * sizeof(RowMask),
                           "other than one mask for each page"));
  callback.awaited.erase(awaited);
  callback.refused |= refused;
  for (Recall& recall : callback.recalls) {
    for (Holding& holder : recall.holders) {
      if (holder.node == peer) holder.rows &= in_use.fixed<RowMask>();
    }
  }
  worker_.scheduler.resume(*callback.waiter);
  return {};
}

Result<void> CacheServer::serve_recall(Reader& request, Buffer& reply) {
  const uint64_t count = request.varint();
  TACTUS_TRY(require_field(count <= kRowsPerRecall, "too many rows"));
  std::vector<RowName> rows(count);
  for (RowName& row : rows) row = request.fixed<RowName>();
  TACTUS_TRY(require_whole(request));
  for (const RowName& row : rows) TACTUS_TRY(require_primary(worker_.view, row.partition));
  reply.put_fixed(uint8_t{recall(rows, {})});
  return {};
}

void CacheServer::recall_writes(Txn& txn) {
  const size_t per_recall = shrinkable(txn.worker.chaos, "cache.rows_per_recall", kRowsPerRecall);
  for (size_t done = 0; done < txn.writes.size(); done += per_recall) {
    std::vector<RowName> here;
    std::map<NodeId, std::vector<RowName>> elsewhere;
    for (const Access* access :
         std::span(txn.writes).subspan(done, std::min(per_recall, txn.writes.size() - done))) {
      if (!access->written() || !is_cacheable(row_name_of(*access))) continue;
      (access->is_local() ? here : elsewhere[access->placement->primary])
          .push_back(row_name_of(*access));
    }
    for (const auto& [node, rows] : elsewhere) {
      Buffer& request = retains_ ? txn.round.blocking_request(node) : txn.round.request(node);
      request.put_fixed(kRecallRequest);
      request.put_varint(rows.size());
      for (const RowName& row : rows) request.put_fixed(row);
    }
    if (retains_) {
      txn.round.wait();
    } else {
      txn.round.notify();
    }
    recall(here, {});
  }
}

}  // namespace tactus
