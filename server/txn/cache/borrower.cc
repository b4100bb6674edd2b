#include "server/txn/cache/borrower.h"

#include "common/log.h"
#include "server/txn/fetch.h"

namespace tactus {

void PageBorrower::read(Txn& txn, std::span<Access* const> accesses) {
  txn.has_looked = true;
  std::array<Access*, kFetchBatch> missing;
  const auto end = std::ranges::copy_if(accesses, missing.begin(), [&](Access* access) {
                     return read_copy(txn, *access).page == 0;
                   }).out;
  if (end == missing.begin()) return;
  const PageRequest request = begin_request();
  for (const Access* access : std::span(missing.begin(), end)) {
    Buffer& out = txn.round.ask(access->placement->primary);
    out.put_fixed(RequestKind::kFetchPage);
    out.put_fixed(txn.query(access->table, access->partition));
    out.put_sized(access->key.bytes);
  }
  txn.round.wait();
  for (Access* access : std::span(missing.begin(), end))
    take_reply(txn, *access, request, txn.round.replies(access->placement->primary));
}

PageVersion PageBorrower::read_copy(Txn& txn, Access& access) {
  const auto hit =
      copies_.find(name_of(access), access.key.bytes, retains() ? clock_.now() : Instant{}, value_);
  if (!hit) return {};
  take_fetched(txn, access, hit->state, value_.view());
  access.lease = hit->page.generation;
  return hit->page.copy;
}

void PageBorrower::take_reply(Txn& txn, Access& access, const PageRequest& request, Reader& reply) {
  take_fetched(txn, access, reply);
  copies_.keep(access.placement->primary, name_of(access), request, reply.sized());
}

// As for any lease, only on a primary that has entered the epoch: a writer that outwaits the lease
// hears nothing from this node.
bool PageBorrower::may_confirm(const Txn& txn, const Access& access, Epoch epoch) const {
  return access.read && !access.confirmed && !txn.is_local(access) &&
         site_.epochs.entered_by(access.placement->primary) >= epoch;
}

void PageBorrower::confirm_retained(Txn& txn, Epoch epoch) {
  if (!retains()) return;
  const Instant now = clock_.now();
  for (Access* access : txn.accesses) {
    if (may_confirm(txn, *access, epoch))
      access->confirmed = copies_.retains(name_of(*access), access->key.bytes, access->seen, now);
  }
}

void PageBorrower::confirm_shared(Txn& txn, Epoch epoch) {
  if (!retains()) return;
  const Instant now = clock_.now();
  for (Access* access : txn.accesses) {
    if (access->lease != 0 && may_confirm(txn, *access, epoch))
      access->confirmed = copies_.lease_holds(access->placement->primary, access->lease, now);
  }
}

void PageBorrower::serve_outdate(Reader& notice) {
  const auto page = notice.fixed<uint64_t>();
  const auto row = notice.fixed<LockName>();
  if (site_.settings.cache == CacheKind::kRecord && row.level == LockLevel::kRow)
    return copies_.drop_row(page, row);
  copies_.drop_page(page);
}

// A callback is the whole of its message.
void PageBorrower::serve_call_back(NodeId primary, Reader& notice) {
  const std::string_view callback = notice.take(notice.rest().size());
  if (locks_ == nullptr) return give_back(primary, callback);
  site_.peers.errands().start(
      [this, primary, kept = std::string(callback)] { give_back(primary, kept); });
}

// Gives up each page's lock, and so de-escalates to the rows that transactions here share. A reader
// shares its row before it looks at the page, so none is missed. Only the writer's own rows are
// waited for.
void PageBorrower::give_back(NodeId primary, std::string_view callback) {
  Reader in(callback);
  const uint64_t ticket = in.varint();
  const auto writer = in.fixed<Contender>();
  bool refused = false;
  Buffer in_use;
  while (!in.empty()) {
    copies_.drop_page(in.fixed<uint64_t>());
    const auto row = in.fixed<LockName>();
    const uint64_t rows = in.varint();
    TACTUS_CHECK(in.ok() && rows <= (locks_ != nullptr ? kMaxPageRows : 0));
    if (locks_ != nullptr && row.level == LockLevel::kRow)
      refused = refused || !locks_->await_copy(writer, row);
    RowMask shared = 0;
    for (uint64_t index = 0; locks_ != nullptr && index < rows; ++index) {
      const LockName name = LockName::of_row(row.table, row.partition, in.fixed<uint64_t>());
      if (locks_->is_shared(name)) shared |= RowMask{1} << index;
    }
    in_use.put_fixed(shared);
  }
  TACTUS_CHECK(in.ok());
  Buffer answer;
  answer.put_fixed(RequestKind::kCalledBack);
  answer.put_varint(ticket);
  answer.put_fixed(uint8_t{refused});
  answer.put_sized(in_use.view());
  site_.peers.tell(primary, answer.view());
}

}  // namespace tactus
