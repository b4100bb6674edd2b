#include "server/memory/credit_ledger.h"

#include "server/memory/memory_budget.h"
#include "tactus/limits.h"

namespace tactus {
namespace {

constexpr uint64_t kMostSpareBytes = uint64_t{4} << 20;

// The room that must be left in a pinned arena for placeholders, which come before their credit.
constexpr uint64_t kPlaceholderPartsOfLimit = 256;

// Less than this part of the limit is not worth making a write wait for a pass of compaction.
constexpr uint64_t kLeastMisfitPartsOfLimit = 64;

// All holders together keep at most this much, unused or not yet returned.
constexpr uint64_t idle_credit(uint64_t limit) { return limit / 32; }

}  // namespace

std::string_view describe(Shortage shortage) {
  switch (shortage) {
    case Shortage::kRows:
      return "its rows and indexes fill memory_limit";
    case Shortage::kTransaction:
      return "one transaction changes more than its memory_limit leaves room for";
    case Shortage::kHistory:
      return "deleted rows and before-images fill its memory_limit, and cannot be freed yet";
    case Shortage::kFragmentation:
      return "the free part of its memory_limit is in pieces that it cannot use yet";
    default:
      return {};
  }
}

void CreditLedger::begin_view(unsigned holders) {
  const std::scoped_lock lock(mutex_);
  holders_ = holders;
  outstanding_ = 0;
}

CreditReply CreditLedger::ask(const CreditRequest& request, bool is_dropping) {
  const std::scoped_lock lock(mutex_);
  const uint64_t limit = memory_.limit();
  const Judgement judged = judge(request.need, is_dropping);
  CreditReply reply{.verdict = judged.verdict,
                    .shortage = judged.shortage,
                    .most_kept = std::min(idle_credit(limit) / holders_ / 2, kMostSpareBytes)};
  if (judged.verdict == CreditVerdict::kGranted) {
    const uint64_t spare = request.wants_spare ? less(reply.most_kept, request.spare) : 0;
    outstanding_ += request.need.bytes;
    if (spare > 0 && memory_.data_bytes() + outstanding_ + spare <= limit &&
        memory_.store().arena().has_addresses_for(outstanding_ + spare, 0)) {
      outstanding_ += reply.spare = spare;
    }
    return reply;
  }
  if (judged.verdict == CreditVerdict::kWait && !request.is_last_try) {
    memory_.versions().give_up_oldest_snapshot();
    if (judged.needs_compaction) calls_for_compaction_ = true;
    if (judged.shortage == Shortage::kFragmentation) calls_for_addresses_ = true;
    return reply;
  }
  reply.verdict = CreditVerdict::kRefused;
  // One row's worth shows whether the node has room again. A placeholder is taken to be small.
  const uint64_t bytes = std::clamp<uint64_t>(request.need.growth, reply.most_kept / 2 + 1,
                                              std::max<uint64_t>(kMaxValueBytes, reply.most_kept));
  if (judged.shortage != Shortage::kTransaction) refused_ = {bytes, bytes, 0, true};
  return reply;
}

// A write is refused only if it would not fit once all that can be freed has been. Until then it
// waits. Writes that add no rows may go on into the allowance, so that a full node can still be
// emptied.
CreditLedger::Judgement CreditLedger::judge(const MemoryNeed& need, bool is_dropping) const {
  const Arena& arena = memory_.store().arena();
  const uint64_t limit = memory_.limit();

  const uint64_t data = memory_.data_bytes();
  const uint64_t misfit = memory_.store().misfit_bytes();
  const bool has_misfits = misfit > limit / kLeastMisfitPartsOfLimit;
  const uint64_t lasting =
      is_dropping ? 0 : less(data, memory_.history_bytes() + (has_misfits ? misfit : 0));
  // A folder that was loaded under too low a limit is above it already.
  const uint64_t ceiling =
      std::max(limit, less(lasting, idle_credit(limit))) + allowance::arena(limit) / 2;
  if (need.grows && lasting + need.growth > limit)
    return {CreditVerdict::kRefused, Shortage::kRows};
  if (lasting + need.bytes > ceiling) return {CreditVerdict::kRefused, Shortage::kTransaction};

  const uint64_t promised = less(outstanding_, idle_credit(limit));
  const uint64_t borrowed = less(memory_.reported(MemoryUse::kWorking), allowance::working(limit));
  if ((need.grows && data + promised + need.growth > limit) ||
      data + promised + borrowed + need.bytes > ceiling) {
    return {CreditVerdict::kWait, Shortage::kHistory, has_misfits};
  }

  const Arena::Usage usage = arena.usage();
  const bool is_too_sparse =
      data + usage.evacuable_bytes + promised + need.bytes > ceiling + allowance::arena(limit) / 8;
  if (need.grows && (is_too_sparse || !arena.has_addresses_for(outstanding_ + need.bytes +
                                                                   limit / kPlaceholderPartsOfLimit,
                                                               need.largest_block))) {
    return {CreditVerdict::kWait, Shortage::kFragmentation, true};
  }
  return {};
}

void CreditLedger::settle(uint64_t bytes) {
  const std::scoped_lock lock(mutex_);
  outstanding_ = less(outstanding_, bytes);
}

Shortage CreditLedger::refusing_for() const {
  const std::scoped_lock lock(mutex_);
  if (!refused_) return Shortage::kNone;
  const Shortage shortage = judge(*refused_, /*is_dropping=*/false).shortage;
  if (shortage == Shortage::kNone) refused_.reset();
  return shortage;
}

}  // namespace tactus
