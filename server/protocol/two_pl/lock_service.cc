#include "server/protocol/two_pl/lock_service.h"

#include <bit>

#include "common/routing.h"
#include "server/txn/row_requests.h"

namespace tactus {
namespace {

HashedKey key_of(const KeyedStep& each) { return {each.key, each.step.name.key_hash}; }

RowQuery query_for(const LockRequester& requester, const LockName& name) {
  return {.table = name.table, .partition = name.partition, .lock = requester.id};
}

bool writes_row(const LockStep& step) {
  return step.name.level == LockLevel::kRow && has_any(step.mode, kExclusive);
}

Result<void> check_row_step(const LockStep& step, HashedKey key) {
  TACTUS_TRY(require_field(step.name.key_hash == key.hash, "a hash that is not its key's"));
  TACTUS_TRY(require_field(
      step.gaps == GapRule::kNever || index_kind_of(step.name.table) == IndexKind::kBtree,
      "gaps in a table that is no B+tree"));
  TACTUS_TRY(require_field(step.fetches == 0 || (has_any(step.mode, kShared | kExclusive) &&
                                                 step.name.partition != kEverywhere),
                           "a fetch without a lock, or of a row that every node has"));
  return require_field(step.takes_lock_word == 0 || has_any(step.mode, kExclusive),
                       "a lock word without an exclusive lock");
}

}  // namespace

LockService::LockService(WorkerContext& worker, unsigned number, LockTable& table, NodeCache* cache)
    : worker_(worker), locks_(worker, table, number) {
  if (cache != nullptr) cache_.emplace(worker, *cache, static_cast<CoherencePolicy&>(*this));
  RequestHandlers& handlers = worker.peers.handlers();
  handlers.add(kLockStepsRequest, std::bind_front(&LockService::serve_steps, this), Blocking::kYes);
  handlers.add(kLockRangeRequest, std::bind_front(&LockService::serve_range, this), Blocking::kYes);
  handlers.add(kUnlockNotice, std::bind_front(&LockService::serve_unlock, this));
}

size_t LockService::take(const LockRequester& requester, std::span<const KeyedStep> steps) {
  for (size_t place = 0; place < steps.size(); ++place) {
    if (!take(requester, steps[place])) return place;
  }
  if (!cache_) return steps.size();
  std::vector<RowName> written;
  size_t last = 0;
  for (size_t place = 0; place < steps.size(); ++place) {
    if (writes_row(steps[place].step))
      written.push_back(row_name_of(steps[last = place].step.name));
  }
  return cache_->server.recall(written, std::bit_cast<WriterId>(requester)) ? steps.size() : last;
}

bool LockService::take(const LockRequester& requester, const KeyedStep& each) {
  const LockStep& step = each.step;
  if (step.mode != 0 && !locks_.lock(requester, step.name, step.mode)) return false;
  if (step.gaps == GapRule::kNever) return true;
  if (step.gaps != GapRule::kAlways) {
    const RowState row = worker_.rows.check(query_for(requester, step.name), key_of(each));
    if (row.stamp.present() != (step.gaps == GapRule::kIfPresent)) return true;
  }
  return locks_.lock_gaps(requester, step.name.table, step.name.partition, key_of(each));
}

Result<void> LockService::serve_steps(NodeId peer, Reader& request, Buffer& reply) {
  TACTUS_TRY_ASSIGN(const LockRequester requester, take_requester(peer, request));
  const uint64_t count = request.varint();
  TACTUS_TRY(require_whole(request));
  TACTUS_TRY(require_field(count <= kMaxStepsPerRequest, "too many steps"));
  std::vector<KeyedStep> steps(count);
  for (KeyedStep& each : steps) {
    TACTUS_TRY_ASSIGN(each, take_step(request));
  }
  const size_t taken = take(requester, steps);
  reply.put_varint(taken);
  if (taken < steps.size()) return {};
  for (const KeyedStep& each : steps) {
    const RowQuery query = query_for(requester, each.step.name);
    if (each.step.fetches != 0) answer_step_fetch(peer, query, each, reply);
    if (each.step.takes_lock_word != 0)
      answer_lock(worker_, query, key_of(each), each.step.value_size, reply);
  }
  return {};
}

Result<void> LockService::serve_range(NodeId peer, Reader& request, Buffer& reply) {
  TACTUS_TRY_ASSIGN(const LockRequester requester, take_requester(peer, request));
  TACTUS_TRY_ASSIGN(const RowQuery query, take_query(worker_.view, request));
  TACTUS_TRY_ASSIGN(const Range range, take_range(query, request));
  Buffer rows;
  ScanSummary summary;
  const bool granted = locks_.lock_range(requester, query, range, rows, summary);
  RangeAnswer answer = granted ? RangeAnswer::kPageFollows : RangeAnswer::kRefused;
  if (granted && rows.size() > worker_.peers.small_reply_bytes()) answer = RangeAnswer::kTooLarge;
  reply.put_fixed(answer);
  reply.put_sized(answer == RangeAnswer::kPageFollows ? rows.view() : std::string_view());
  reply.put_fixed(summary);
  return {};
}

Result<void> LockService::serve_unlock(NodeId peer, Reader& notice, Buffer& /*reply*/) {
  const auto id = notice.fixed<uint64_t>();
  TACTUS_TRY(require_whole(notice));
  TACTUS_TRY(require_lock_word_of(worker_.lock_words, peer, id));
  locks_.release_all(id);
  return {};
}

Result<LockRequester> LockService::take_requester(NodeId peer, Reader& request) const {
  const auto requester = request.fixed<LockRequester>();
  TACTUS_TRY(require_whole(request));
  TACTUS_TRY(require_lock_word_of(worker_.lock_words, peer, requester.id));
  TACTUS_TRY(require_field(requester.ordered <= 1 && requester.in_order <= requester.ordered,
                           "flags of its order that are out of range"));
  return requester;
}

Result<KeyedStep> LockService::take_step(Reader& request) const {
  const auto step = request.fixed<LockStep>();
  TACTUS_TRY_ASSIGN(const HashedKey key, take_key(request));
  TACTUS_TRY(require_primary(worker_.view, step.name.partition));
  TACTUS_TRY(require_field(step.name.level <= LockLevel::kRow, "an unknown level"));
  TACTUS_TRY(require_field((step.mode & ~kAllRights) == 0, "an unknown mode"));
  TACTUS_TRY(require_field(step.gaps <= GapRule::kAlways, "an unknown rule for gaps"));
  TACTUS_TRY(require_field(step.fetches <= 1 && step.takes_lock_word <= 1,
                           "a flag that is neither 0 nor 1"));
  TACTUS_TRY(require_field(step.value_size <= kMaxValueBytes, "a value size above the limit"));
  if (step.name.level == LockLevel::kRow) {
    TACTUS_TRY(check_row_step(step, key));
  } else {
    TACTUS_TRY(require_field(key.bytes.empty() && step.name.key_hash == 0 &&
                                 step.gaps == GapRule::kNever && step.fetches == 0 &&
                                 step.takes_lock_word == 0,
                             "a row's fields on a table or a partition"));
  }
  return KeyedStep{step, key.bytes};
}

void LockService::answer_step_fetch(NodeId peer, const RowQuery& query, const KeyedStep& each,
                                    Buffer& reply) {
  const bool current =
      cache_ && cache_->server.is_current(row_name_of(each.step.name), each.step.copy);
  if (current) return reply.put_fixed(FetchAnswer::kCopyIsCurrent);
  const size_t before = reply.size();
  const size_t most = worker_.peers.small_reply_bytes();
  if (before < most) {
    reply.put_fixed(FetchAnswer::kRowFollows);
    if (cache_) {
      cache_->server.answer_fetch(peer, query, key_of(each), reply);
    } else {
      answer_fetch(worker_, query, key_of(each), reply);
    }
    if (reply.size() <= most) return;
    reply.advance_to(reply.data() + before);
  }
  reply.put_fixed(FetchAnswer::kTooLarge);
}

bool LockService::is_being_written(const RowName& row) const {
  return locks_.is_being_written(lock_name_of(row));
}

bool LockService::await_readers(const WriterId& writer, const RowName& row) {
  return locks_.await_copy(std::bit_cast<LockRequester>(writer), lock_name_of(row));
}

bool LockService::is_being_read(const RowName& row) const {
  return locks_.is_shared(lock_name_of(row));
}

}  // namespace tactus
