// The requests with which a transaction reaches rows on another node, and their handlers.
#pragma once

#include "server/peer/round.h"
#include "server/txn/worker_context.h"

namespace tactus {

// A RowQuery and a sized key. The reply is a RowState and a sized value.
inline constexpr RequestKind kFetchRequest{0};
// A RowQuery, a range and a varint of the Ration. The reply is a page: its sized rows and a
// ScanSummary.
inline constexpr RequestKind kScanRequest{1};
// A RowQuery, the value's size and a sized key. The reply is a LockResult and a RowState.
inline constexpr RequestKind kLockRequest{2};
// A RowQuery for a hash table. The reply is its HashShape.
inline constexpr RequestKind kShapeRequest{3};

// The sender's side.

void request_fetch(Round& round, NodeId owner, const RowQuery& query, std::string_view key);
void request_scan(Round& round, NodeId owner, const RowQuery& query, const Range& range,
                  Ration ration = {});
void request_lock(Round& round, NodeId owner, const RowQuery& query, std::string_view key,
                  size_t value_size);
void request_shape(Round& round, NodeId owner, const RowQuery& query);

void put_range(Buffer& request, const Range& range);

inline ScanPage take_page(Reader& reply) { return {reply.sized(), reply.fixed<ScanSummary>()}; }

// The primary's side.

void add_row_handlers(WorkerContext& worker);

// These decode and check the parts of a request, for other subsystems' handlers too. A query must
// name a partition of which this node is the primary, and a range must be on a B+tree.
Result<RowQuery> take_query(const ClusterView& view, Reader& request);
Result<HashedKey> take_key(Reader& request);
Result<Range> take_range(const RowQuery& query, Reader& request);
Result<void> require_primary(const ClusterView& view, PartitionId partition);
Result<void> require_lock_word_of(const LockWords& words, NodeId peer, uint64_t word);

// These append the replies to a kFetchRequest that wants the value, and to a kLockRequest.
RowState answer_fetch(WorkerContext& worker, const RowQuery& query, HashedKey key, Buffer& reply);
void answer_lock(WorkerContext& worker, const RowQuery& query, HashedKey key, size_t value_size,
                 Buffer& reply);

}  // namespace tactus
