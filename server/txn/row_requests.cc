#include "server/txn/row_requests.h"

#include <array>
#include <bit>

#include "common/routing.h"
#include "tactus/limits.h"

namespace tactus {
namespace {

struct RangeHeader {
  uint64_t limit = 0;
  uint64_t reverse = 0;
};

Buffer& begin_request(Round& round, NodeId owner, RequestKind kind, const RowQuery& query) {
  Buffer& request = round.request(owner);
  request.put_fixed(kind);
  request.put_fixed(query);
  return request;
}

Result<void> serve_fetch(WorkerContext& worker, NodeId /*peer*/, Reader& request, Buffer& reply) {
  TACTUS_TRY_ASSIGN(const RowQuery query, take_query(worker.view, request));
  TACTUS_TRY_ASSIGN(const HashedKey key, take_key(request));
  if (query.wants_values) {
    answer_fetch(worker, query, key, reply);
  } else {
    reply.put_fixed(worker.rows.check(query, key));
    reply.put_sized({});
  }
  return {};
}

Result<void> serve_scan(WorkerContext& worker, NodeId /*peer*/, Reader& request, Buffer& reply) {
  TACTUS_TRY_ASSIGN(const RowQuery query, take_query(worker.view, request));
  TACTUS_TRY_ASSIGN(const Range range, take_range(query, request));
  const Ration ration{request.varint()};
  TACTUS_TRY(require_whole(request));
  const ScanPage page = worker.rows.scan(query, range, ration);
  reply.put_sized(page.rows);
  reply.put_fixed(page.summary);
  return {};
}

Result<void> serve_lock(WorkerContext& worker, NodeId peer, Reader& request, Buffer& reply) {
  TACTUS_TRY_ASSIGN(const RowQuery query, take_query(worker.view, request));
  const uint64_t value_size = request.varint();
  TACTUS_TRY_ASSIGN(const HashedKey key, take_key(request));
  TACTUS_TRY(require_field(value_size <= kMaxValueBytes, "a value size above the limit"));
  TACTUS_TRY(require_lock_word_of(worker.lock_words, peer, query.lock));
  answer_lock(worker, query, key, value_size, reply);
  return {};
}

Result<void> serve_shape(WorkerContext& worker, NodeId /*peer*/, Reader& request, Buffer& reply) {
  TACTUS_TRY_ASSIGN(const RowQuery query, take_query(worker.view, request));
  TACTUS_TRY(require_field(index_kind_of(query.table) == IndexKind::kHash,
                           "a table that is no hash table"));
  reply.put_fixed(shape_of(*worker.writer.indexes().index(query.table, query.partition)));
  return {};
}

}  // namespace

void request_fetch(Round& round, NodeId owner, const RowQuery& query, std::string_view key) {
  begin_request(round, owner, kFetchRequest, query).put_sized(key);
}

void request_scan(Round& round, NodeId owner, const RowQuery& query, const Range& range,
                  Ration ration) {
  Buffer& request = begin_request(round, owner, kScanRequest, query);
  put_range(request, range);
  request.put_varint(ration.bytes);
}

void request_lock(Round& round, NodeId owner, const RowQuery& query, std::string_view key,
                  size_t value_size) {
  Buffer& request = begin_request(round, owner, kLockRequest, query);
  request.put_varint(value_size);
  request.put_sized(key);
}

void request_shape(Round& round, NodeId owner, const RowQuery& query) {
  begin_request(round, owner, kShapeRequest, query);
}

void put_range(Buffer& request, const Range& range) {
  request.put_fixed(RangeHeader{range.limit, range.reverse ? 1U : 0U});
  request.put_sized(range.from);
  request.put_sized(range.to);
}

void add_row_handlers(WorkerContext& worker) {
  RequestHandlers& handlers = worker.peers.handlers();
  handlers.add_deferrable(kFetchRequest, std::bind_front(serve_fetch, std::ref(worker)));
  handlers.add_deferrable(kScanRequest, std::bind_front(serve_scan, std::ref(worker)));
  handlers.add(kLockRequest, std::bind_front(serve_lock, std::ref(worker)));
  handlers.add(kShapeRequest, std::bind_front(serve_shape, std::ref(worker)));
}

// The flags are checked as bytes, because loading a bool that is neither 0 nor 1 is undefined.
Result<RowQuery> take_query(const ClusterView& view, Reader& request) {
  const auto bytes = request.fixed<std::array<uint8_t, sizeof(RowQuery)>>();
  TACTUS_TRY(require_whole(request));
  TACTUS_TRY(require_field(bytes[offsetof(RowQuery, wants_values)] <= 1 &&
                               bytes[offsetof(RowQuery, expects_absence)] <= 1,
                           "a flag that is neither 0 nor 1"));
  const auto query = std::bit_cast<RowQuery>(bytes);
  TACTUS_TRY(require_primary(view, query.partition));
  return query;
}

Result<HashedKey> take_key(Reader& request) {
  const std::string_view key = request.sized();
  TACTUS_TRY(require_whole(request));
  TACTUS_TRY(require_field(key.size() <= kMaxKeyBytes, "a key above the limit"));
  return HashedKey{key, hash_key(key)};
}

Result<Range> take_range(const RowQuery& query, Reader& request) {
  const auto header = request.fixed<RangeHeader>();
  const Range range{request.sized(), request.sized(), header.limit, header.reverse != 0};
  TACTUS_TRY(require_whole(request));
  TACTUS_TRY(require_field(index_kind_of(query.table) == IndexKind::kBtree,
                           "a range on a table that is no B+tree"));
  // A bound may be the least key after the longest one.
  TACTUS_TRY(require_field(std::max(range.from.size(), range.to.size()) <= kMaxKeyBytes + 1,
                           "a bound above the limit"));
  return range;
}

Result<void> require_primary(const ClusterView& view, PartitionId partition) {
  return require_field(view.has(partition) && view[partition].role == Role::kPrimary,
                       "a partition of which this node is not the primary");
}

Result<void> require_lock_word_of(const LockWords& words, NodeId peer, uint64_t word) {
  return require_field(words.is_write_lock_of(peer, word), "a lock word that is not its sender's");
}

RowState answer_fetch(WorkerContext& worker, const RowQuery& query, HashedKey key, Buffer& reply) {
  std::string_view value;
  const RowState state = worker.rows.fetch(query, key, value);
  reply.put_fixed(state);
  reply.put_sized(value);
  return state;
}

void answer_lock(WorkerContext& worker, const RowQuery& query, HashedKey key, size_t value_size,
                 Buffer& reply) {
  RowState state;
  const LockResult result = worker.rows.lock(query, key, value_size, state);
  // A peer that gives up a placeholder only clears its lock word, so list it for collection now.
  if (result == LockResult::kHeld && state.stamp == Stamp()) {
    worker.writer.tombstones().push({worker.rows.ref_of(state), query.partition});
  }
  reply.put_fixed(result);
  reply.put_fixed(state);
}

}  // namespace tactus
