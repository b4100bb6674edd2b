#include "server/txn/locks/lock_service.h"

#include "common/log.h"
#include "server/txn/cache/lender.h"

namespace tactus {
namespace {

HashedKey key_of(const KeyedStep& each) { return {each.key, each.step.name.key_hash}; }

Query query_for(const Contender& contender, const LockName& name) {
  return {.table = name.table, .partition = name.partition, .lock = contender.id};
}

bool writes_row(const LockStep& step) {
  return step.name.level == LockLevel::kRow && has_any(step.mode, kExclusive);
}

}  // namespace

size_t LockService::take(const Contender& contender, std::span<const KeyedStep> steps) {
  for (size_t place = 0; place < steps.size(); ++place) {
    if (!take(contender, steps[place])) return place;
  }
  if (site_.lender == nullptr) return steps.size();
  std::vector<LockName> written;
  size_t last = 0;
  for (size_t place = 0; place < steps.size(); ++place) {
    if (writes_row(steps[place].step)) written.push_back(steps[last = place].step.name);
  }
  return site_.lender->recall(written, contender) ? steps.size() : last;
}

bool LockService::take(const Contender& contender, const KeyedStep& each) {
  const LockStep& step = each.step;
  if (step.mode != 0 && !locks_.lock(contender, step.name, step.mode)) return false;
  if (step.gaps == GapRule::kNever) return true;
  if (step.gaps != GapRule::kAlways) {
    const RowState row = site_.owner.check(query_for(contender, step.name), key_of(each));
    if (row.stamp.present() != (step.gaps == GapRule::kIfPresent)) return true;
  }
  return locks_.lock_gaps(contender, step.name.table, step.name.partition, key_of(each));
}

void LockService::serve_steps(NodeId peer, Reader& request, Buffer& reply) {
  const auto contender = request.fixed<Contender>();
  std::vector<KeyedStep> steps;
  for (uint64_t left = request.varint(); left > 0 && request.ok(); --left) {
    const KeyedStep& each =
        steps.emplace_back(KeyedStep{request.fixed<LockStep>(), request.sized()});
    site_.check_primary(each.step.name.partition);
  }
  TACTUS_CHECK(request.ok());
  const size_t taken = take(contender, steps);
  reply.put_varint(taken);
  if (taken < steps.size()) return;
  for (const KeyedStep& each : steps) {
    const Query query = query_for(contender, each.step.name);
    if (each.step.fetches != 0) answer_fetch(peer, query, each, reply);
    if (each.step.pins != 0)
      site_.owner.answer_lock(query, key_of(each), each.step.value_size, reply);
  }
}

void LockService::answer_fetch(NodeId peer, const Query& query, const KeyedStep& each,
                               Buffer& reply) {
  PageLender* const lender = site_.lender;
  const bool current = lender != nullptr && lender->is_current(each.step.name, each.step.copy);
  reply.put_fixed(uint8_t{current});
  if (current) return;
  if (lender != nullptr) return lender->answer_fetch(peer, query, key_of(each), reply);
  site_.owner.answer_fetch(query, key_of(each), reply);
}

void LockService::serve_range(Reader& request, Buffer& reply) {
  const auto contender = request.fixed<Contender>();
  const Query query = take_query(request);
  const Range range = take_range(request);
  site_.check_primary(query.partition);
  Buffer rows;
  ScanSummary summary;
  const bool granted = locks_.lock_range(contender, query, range, rows, summary);
  reply.put_fixed(uint8_t{granted});
  reply.put_sized(granted ? rows.view() : std::string_view());
  reply.put_fixed(summary);
}

}  // namespace tactus
