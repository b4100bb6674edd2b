#include "server/txn/cache/lender.h"

#include "common/log.h"
#include "common/routing.h"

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

bool is_cacheable(const LockName& row) {
  return !is_system_table(row.table) && row.partition != kEverywhere;
}

}  // namespace

PageLender::PageLender(const Parts& parts)
    : parts_(parts),
      site_(parts.site),
      retains_(site_.settings.cache == CacheKind::kRetained),
      reader_(site_.writer.arena(), site_.history) {}

void PageLender::answer_fetch(NodeId peer, const Query& query, HashedKey key, Buffer& reply) {
  TACTUS_CHECK(query.partition != kEverywhere);
  lend(peer, query, key, site_.owner.answer_fetch(query, key, reply));
  reply.put_sized(page_.view());

  std::optional<Recall> oldest = parts_.directories[raw(query.partition)].make_room();
  if (!oldest) return;
  if (!retains_) return tell_holders({&*oldest, 1});
  evictions_.push_back(std::move(*oldest));
  if (!std::exchange(evicting_, true)) site_.peers.errands().start([this] { evict(); });
}

// One fiber does them all, because a silent holder keeps it for a whole lease.
void PageLender::evict() {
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

// A writer takes its lock and then the directory's, so it finds this holder or its row is left out.
void PageLender::lend(NodeId peer, const Query& query, HashedKey key, const RowState& state) {
  PageHeader header{.generation = retains_ ? parts_.leases.renew(peer, parts_.clock.now()) : 0};
  page_.clear();
  page_.put_fixed(header);
  if (!state.stamp.present() || state.value_size > kMaxCachedValueBytes) return;
  const LockName row = LockName::of_row(query.table, query.partition, key.hash);
  const auto neighbours = [&] { return neighbours_of(query, key); };
  const auto append = [&](const PageRow& each) { return append_if_stable(query, each); };
  header.copy =
      directory_of(row)
          .lend(row, site_.owner.ref_of(state), {peer, header.generation}, {neighbours, append})
          .value_or(PageVersion{});
  write_fixed(page_.data(), header);
}

std::vector<PageRow> PageLender::neighbours_of(const Query& query, HashedKey key) {
  std::array<RowRef, kMaxPageRows> found;
  const Index& index = *site_.writer.indexes().get(query.table, query.partition).index;
  std::vector<PageRow> rows;
  for (const RowRef ref : std::span(found).first(index.page_of(key, found))) {
    const auto row = reader_.read(ref, RowParts::kKey, kLatest);
    if (row && row->stamp.present()) rows.push_back({hash_key(row->key), ref});
  }
  return rows;
}

bool PageLender::append_if_stable(const Query& query, const PageRow& row) {
  if (page_.size() > kMaxPageBytes ||
      row.ref.row->value_size.load(std::memory_order_relaxed) > kMaxCachedValueBytes ||
      (parts_.locks != nullptr && parts_.locks->is_being_written(LockName::of_row(
                                      query.table, query.partition, row.key_hash)))) {
    return false;
  }
  const auto copy = reader_.read(row.ref, RowParts::kKeyAndValue, kLatest);
  const auto state = site_.owner.inspect(row.ref, 0, Version{});
  if (!copy || !state || state->locked != 0 || state->stamp != copy->stamp ||
      !copy->stamp.present() || copy->value.size() > kMaxCachedValueBytes) {
    return false;
  }
  page_.put_fixed(*state);
  page_.put_sized(copy->key);
  page_.put_sized(copy->value);
  return true;
}

bool PageLender::is_current(const LockName& row, PageVersion copy) {
  return copy.page != 0 && is_cacheable(row) && directory_of(row).is_current(row, copy);
}

bool PageLender::recall(std::span<const LockName> rows, const Contender& contender) {
  std::vector<Recall> recalls;
  for (size_t done = 0; done < rows.size(); done += kRowsPerRecall, recalls.clear()) {
    for (const LockName& row : rows.subspan(done, std::min(kRowsPerRecall, rows.size() - done))) {
      if (auto recall = is_cacheable(row) ? directory_of(row).outdate(row) : std::nullopt)
        recalls.push_back(std::move(*recall));
    }
    if (!retains_) {
      tell_holders(recalls);
    } else if (!recalls.empty() && !call_back(recalls, contender)) {
      return false;
    }
  }
  return true;
}

// Under two-phase locking a reader's copy is checked when it asks for its lock, so nobody is told.
void PageLender::tell_holders(std::span<const Recall> recalls) {
  if (parts_.locks != nullptr) return;
  for (const NodeId node : holders_of(recalls)) {
    Buffer notices;
    for (const Recall& recall : recalls) {
      if (holding_of(recall, node) == nullptr) continue;
      notices.put_fixed(RequestKind::kOutdate);
      notices.put_fixed(recall.page);
      notices.put_fixed(recall.row);
    }
    site_.peers.tell(node, notices.view());
  }
}

bool PageLender::call_back(std::span<Recall> recalls, const Contender& contender) {
  Callback callback{recalls, &site_.scheduler.current(), holders_of(recalls)};
  const uint64_t ticket = ++last_ticket_;
  std::optional<Instant> until = give_up_on_lapsed(callback);
  for (const NodeId node : callback.awaited) {
    Buffer notice;
    notice.put_fixed(RequestKind::kCallBack);
    notice.put_varint(ticket);
    notice.put_fixed(contender);
    for (const Recall& recall : recalls) {
      if (holding_of(recall, node) == nullptr) continue;
      notice.put_fixed(recall.page);
      notice.put_fixed(recall.row);
      notice.put_varint(parts_.locks != nullptr ? recall.key_hashes.size() : 0);
      if (parts_.locks == nullptr) continue;
      for (const uint64_t key_hash : recall.key_hashes) notice.put_fixed(key_hash);
    }
    site_.peers.tell(node, notice.view());
  }
  callbacks_[ticket] = &callback;
  for (; until; until = give_up_on_lapsed(callback)) site_.scheduler.suspend_until(*until);
  callbacks_.erase(ticket);
  for (const Recall& recall : recalls) directory_of(recall.row).end_recall(recall);
  return !callback.refused;
}

// Stops waiting for the holders whose leases have ended. Returns when the next of the others' does.
std::optional<Instant> PageLender::give_up_on_lapsed(Callback& callback) {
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

void PageLender::serve_called_back(NodeId peer, Reader& notice) {
  const auto found = callbacks_.find(notice.varint());
  const bool refused = notice.fixed<uint8_t>() != 0;
  Reader in_use(notice.sized());
  if (found == callbacks_.end()) return;
  Callback& callback = *found->second;
  const auto awaited = std::ranges::find(callback.awaited, peer);
  if (awaited == callback.awaited.end()) return;
  callback.awaited.erase(awaited);
  callback.refused |= refused;
  for (Recall& recall : callback.recalls) {
    for (Holding& holder : recall.holders) {
      if (holder.node == peer) holder.rows &= in_use.fixed<RowMask>();
    }
  }
  TACTUS_CHECK(in_use.ok());
  site_.scheduler.resume(*callback.waiter);
}

void PageLender::serve_recall(Reader& request, Buffer& reply) {
  std::vector<LockName> rows;
  for (uint64_t left = request.varint(); left > 0 && request.ok(); --left)
    site_.check_primary(rows.emplace_back(request.fixed<LockName>()).partition);
  TACTUS_CHECK(request.ok());
  reply.put_fixed(uint8_t{recall(rows, {})});
}

void recall_writes(Txn& txn) {
  Site& site = txn.site;
  const bool waits = site.settings.cache == CacheKind::kRetained;
  for (size_t done = 0; done < txn.writes.size(); done += kRowsPerRecall) {
    std::vector<LockName> here;
    std::map<NodeId, std::vector<LockName>> elsewhere;
    for (const Access* access :
         std::span(txn.writes).subspan(done, std::min(kRowsPerRecall, txn.writes.size() - done))) {
      if (!access->written() || !is_cacheable(name_of(*access))) continue;
      (txn.is_local(*access) ? here : elsewhere[access->placement->primary])
          .push_back(name_of(*access));
    }
    for (const auto& [node, rows] : elsewhere) {
      Buffer& request = waits ? txn.round.ask_patiently(node) : txn.round.ask(node);
      request.put_fixed(RequestKind::kRecall);
      request.put_varint(rows.size());
      for (const LockName& row : rows) request.put_fixed(row);
    }
    if (waits) {
      txn.round.wait();
    } else {
      txn.round.tell();
    }
    site.lender->recall(here, {});
  }
}

}  // namespace tactus
