#include "server/cache/cache_client.h"

#include "server/cache/cache_requests.h"
#include "server/txn/remote_search.h"

namespace tactus {

struct CacheClient::Callback {
  struct Page {
    uint64_t number = 0;
    RowName row;
    std::vector<uint64_t> key_hashes;  // Empty unless transactions lock cached rows.
  };

  uint64_t ticket = 0;
  WriterId writer{};
  std::vector<Page> pages;
};

CacheClient::CacheClient(const Parts& parts) : parts_(parts) {
  RequestHandlers& handlers = parts.worker.peers.handlers();
  handlers.add(kInvalidateNotice,
               [this](NodeId, Reader& notice, Buffer&) { return serve_invalidation(notice); });
  handlers.add(kCallbackNotice, [this](NodeId peer, Reader& notice, Buffer&) {
    return serve_callback(peer, notice);
  });
}

void CacheClient::read(Txn& txn, std::span<Access* const> accesses) {
  std::array<Access*, kFetchBatch> missing;
  const auto end = std::ranges::copy_if(accesses, missing.begin(), [&](Access* access) {
                     return !read_copy(txn, *access);
                   }).out;
  if (end == missing.begin()) return;
  const PageRequest request = begin_request();
  for (const Access* access : std::span(missing.begin(), end)) {
    Buffer& out = txn.round.request(access->placement->primary);
    out.put_fixed(kFetchPageRequest);
    out.put_fixed(txn.query(access->table, access->partition));
    out.put_sized(access->key.bytes);
  }
  txn.round.wait();
  for (Access* access : std::span(missing.begin(), end))
    take_reply(txn, *access, request, txn.round.replies(access->placement->primary));
}

std::optional<PageHeader> CacheClient::read_copy(Txn& txn, Access& access) {
  const auto hit = parts_.pages.find(row_name_of(access), access.key.bytes,
                                     retains() ? parts_.clock.now() : Instant{}, value_);
  if (!hit) return std::nullopt;
  take_fetched(txn, access, hit->state, value_.view());
  return hit->page;
}

void CacheClient::take_reply(Txn& txn, Access& access, const PageRequest& request, Reader& reply) {
  take_fetched(txn, access, reply);
  parts_.pages.keep(access.placement->primary, row_name_of(access), request, reply.sized());
}

// A writer that outwaits a lease hears nothing from this node, not even its epoch. So a lease
// confirms a read only if the primary has already entered the reader's epoch.
bool CacheClient::may_confirm(const Access& access, Epoch epoch) const {
  return access.read && !access.confirmed && !access.is_local() &&
         parts_.worker.epochs.entered_by(access.placement->primary) >= epoch;
}

void CacheClient::confirm_retained(Txn& txn, Epoch epoch) {
  if (!retains()) return;
  const Instant now = parts_.clock.now();
  for (Access* access : txn.accesses) {
    if (!may_confirm(*access, epoch)) continue;
    access->confirmed =
        parts_.pages.retains(row_name_of(*access), access->key.bytes, access->seen, now);
  }
}

void CacheClient::confirm_locked(Access& access, uint64_t generation, Epoch epoch) {
  if (!may_confirm(access, epoch)) return;
  access.confirmed =
      parts_.pages.lease_holds(access.placement->primary, generation, parts_.clock.now());
}

Result<void> CacheClient::serve_invalidation(Reader& notice) {
  const auto page = notice.fixed<uint64_t>();
  const auto row = notice.fixed<RowName>();
  TACTUS_TRY(require_whole(notice));
  if (parts_.scheme == CacheKind::kRecord && row.is_row()) {
    parts_.pages.drop_row(page, row);
  } else {
    parts_.pages.drop_page(page);
  }
  return {};
}

Result<void> CacheClient::serve_callback(NodeId primary, Reader& notice) {
  const bool may_wait = parts_.policy.locks_cached_rows();
  Callback callback{notice.varint(), notice.fixed<WriterId>()};
  while (!notice.empty()) {
    Callback::Page& page = callback.pages.emplace_back();
    page.number = notice.fixed<uint64_t>();
    page.row = notice.fixed<RowName>();
    const uint64_t rows = notice.varint();
    TACTUS_TRY(require_field(rows <= (may_wait ? kMaxPageRows : 0), "too many rows for a page"));
    while (page.key_hashes.size() < rows) page.key_hashes.push_back(notice.fixed<uint64_t>());
  }
  TACTUS_TRY(require_whole(notice));
  if (may_wait) {
    parts_.worker.peers.fiber_pool().start(
        [this, primary, kept = std::move(callback)] { give_back(primary, kept); });
  } else {
    give_back(primary, callback);
  }
  return {};
}

// Gives up each page's lock, and keeps only the rows that transactions here have locked. A reader
// locks its row before it looks at the page, so none is missed. Only the readers of the rows that
// the writer wants are waited for.
void CacheClient::give_back(NodeId primary, const Callback& callback) {
  CoherencePolicy& policy = parts_.policy;
  bool refused = false;
  Buffer in_use;
  for (const Callback::Page& page : callback.pages) {
    parts_.pages.drop_page(page.number);
    if (page.row.is_row()) refused = refused || !policy.await_readers(callback.writer, page.row);
    RowMask rows = 0;
    for (size_t index = 0; index < page.key_hashes.size(); ++index) {
      if (policy.is_being_read(
              RowName::of(page.row.table, page.row.partition, page.key_hashes[index])))
        rows |= RowMask{1} << index;
    }
    in_use.put_fixed(rows);
  }
  Buffer answer;
  answer.put_fixed(kCallbackAnswer);
  answer.put_varint(callback.ticket);
  answer.put_fixed(uint8_t{refused});
  answer.put_sized(in_use.view());
  parts_.worker.peers.notify(primary, answer.view());
}

}  // namespace tactus
