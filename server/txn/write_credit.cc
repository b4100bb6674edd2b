#include "server/txn/write_credit.h"

#include "server/catalogue/catalogue.h"

namespace tactus {
namespace {

enum RequestFlag : uint8_t { kGrows = 1, kWantsSpare = 2, kIsLastTry = 4 };

void put_request(Buffer& out, const CreditRequest& request, uint64_t settled) {
  out.put_fixed(kCreditRequest);
  const MemoryNeed& need = request.need;
  for (const uint64_t bytes : {settled, need.bytes, need.growth, need.largest_block, request.spare})
    out.put_varint(bytes);
  out.put_fixed(static_cast<uint8_t>((need.grows ? kGrows : 0) |
                                     (request.wants_spare ? kWantsSpare : 0) |
                                     (request.is_last_try ? kIsLastTry : 0)));
}

}  // namespace

WriteCredit::WriteCredit(const Parts& parts) : parts_(parts) {
  RequestHandlers& handlers = parts.peers.handlers();
  handlers.add(kCreditRequest, std::bind_front(&WriteCredit::serve_request, this));
  handlers.add(kSettleNotice, std::bind_front(&WriteCredit::serve_notice, this));
}

CreditReply WriteCredit::ask(Round& round, Charge& charge, bool is_last_try) {
  Account& account = accounts_[raw(charge.node)];
  CreditRequest request{.need = charge.need,
                        .spare = account.spare,
                        .wants_spare = !std::exchange(account.is_asking, true),
                        .is_last_try = is_last_try};
  request.need.bytes = less(request.need.bytes, charge.in_placeholders);
  request.need.growth = less(request.need.growth, charge.in_placeholders);
  const uint64_t settled = std::exchange(account.applied, 0);
  CreditReply reply;
  if (charge.node == parts_.view.self()) {
    reply = answer(request, settled);
  } else {
    put_request(round.request(charge.node), request, settled);
    round.wait();
    Reader& in = round.replies(charge.node);
    reply = {in.fixed<CreditVerdict>(), in.fixed<Shortage>(), in.varint(), in.varint()};
  }
  if (request.wants_spare) account.is_asking = false;
  account.spare += reply.spare;
  account.most_kept = reply.most_kept;
  if (reply.verdict == CreditVerdict::kGranted) charge.taken = request.need.bytes;
  return reply;
}

// Every copy has applied an epoch's writes by the time it commits.
void WriteCredit::settle(Epoch committed) {
  if (!has_unsettled_ || committed < committing_through_) return;
  committing_through_ = parts_.gate.entered();
  has_unsettled_ = false;
  for (const NodeId node : parts_.view.members()) {
    Account& account = accounts_[raw(node)];
    account.applied += std::exchange(account.committing, std::exchange(account.spent, 0));
    has_unsettled_ |= account.committing > 0;
    if (account.applied <= account.most_kept) continue;
    const uint64_t settled = std::exchange(account.applied, 0);
    if (node == parts_.view.self()) {
      parts_.memory.ledger().settle(settled);
      continue;
    }
    Buffer notice;
    notice.put_fixed(kSettleNotice);
    notice.put_varint(settled);
    parts_.peers.notify(node, notice.view());
  }
}

// The catalogue is looked at here, because a write can follow a drop before the collector has heard
// of it.
CreditReply WriteCredit::answer(const CreditRequest& request, uint64_t settled) {
  const Stamp head =
      parts_.rows.check({.table = kCatalogueTable, .partition = kEverywhere}, catalogue_head_key())
          .stamp;
  CreditLedger& ledger = parts_.memory.ledger();
  ledger.settle(settled);
  return ledger.ask(request, /*is_dropping=*/head != parts_.memory.purged_catalogue());
}

Result<void> WriteCredit::serve_request(NodeId /*peer*/, Reader& request, Buffer& reply) {
  const uint64_t settled = request.varint();
  CreditRequest asked{{request.varint(), request.varint(), request.varint()}, request.varint()};
  const auto flags = request.fixed<uint8_t>();
  TACTUS_TRY(require_whole(request));
  MemoryNeed& need = asked.need;
  TACTUS_TRY(
      require_field(std::max({need.bytes, need.growth, need.largest_block}) <= kMaxArenaBytes,
                    "a need above any node's memory"));
  need.grows = (flags & kGrows) != 0;
  asked.wants_spare = (flags & kWantsSpare) != 0;
  asked.is_last_try = (flags & kIsLastTry) != 0;
  const CreditReply answered = answer(asked, settled);
  reply.put_fixed(answered.verdict);
  reply.put_fixed(answered.shortage);
  reply.put_varint(answered.spare);
  reply.put_varint(answered.most_kept);
  return {};
}

Result<void> WriteCredit::serve_notice(NodeId /*peer*/, Reader& request, Buffer& /*reply*/) {
  const uint64_t settled = request.varint();
  TACTUS_TRY(require_whole(request));
  parts_.memory.ledger().settle(settled);
  return {};
}

}  // namespace tactus
