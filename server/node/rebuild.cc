#include "server/node/rebuild.h"

#include "server/txn/row_requests.h"

namespace tactus {
namespace {

constexpr size_t kChunkBytes = size_t{128} << 10;
constexpr Duration kStartPoll = std::chrono::milliseconds(1);

NodeId source_of(const Placement& placement) { return placement.owners.front(); }

}  // namespace

void plan_rebuilds(NodeState& node, const ClusterView& view) {
  unsigned loading = 0;
  for (const PartitionId partition : view.partitions()) {
    if (view[partition].role != Role::kRebuilding) continue;
    ++loading;
    TACTUS_CHECK(node.versions.hold_horizon(view.base_epoch()));
  }
  node.rebuild.may_start = false;
  node.rebuild.loading = loading;
  node.rebuild.durable = loading == 0;
}

Rebuilder::Rebuilder(NodeState& node, WorkerContext& worker, unsigned number)
    : node_(node), worker_(worker), round_(worker.peers) {
  worker.peers.handlers().add(kRebuildChunkRequest, std::bind_front(&Rebuilder::serve, this));
  std::vector<PartitionId> mine = worker.view.partitions();
  std::erase_if(mine, [&](PartitionId partition) {
    return worker.view[partition].role != Role::kRebuilding ||
           raw(partition) % node.settings.workers != number;
  });
  if (mine.empty()) return;
  worker.scheduler.spawn([this, mine] {
    while (!node_.rebuild.may_start) worker_.scheduler.sleep(kStartPoll);
    for (const PartitionId partition : mine) load(partition);
  });
}

Result<void> Rebuilder::serve(NodeId peer, Reader& request, Buffer& reply) {
  const auto partition = request.fixed<PartitionId>();
  TACTUS_TRY(require_whole(request));
  TACTUS_TRY(require_primary(worker_.view, partition));
  const auto walk =
      walks_
          .try_emplace({peer, partition}, node_.store, node_.versions, std::span(&partition, 1),
                       worker_.view.base_epoch(), LaterRows::kSkip)
          .first;
  chunk_.clear();
  walk->second.append_chunk(chunk_,
                            strikes(worker_.chaos, Rarity::kEarlyFlush)
                                ? 1
                                : shrinkable(worker_.chaos, "rebuild.chunk_bytes", kChunkBytes));
  reply.put_fixed(walk->second.done());
  reply.put_sized(chunk_.view());
  if (walk->second.done()) walks_.erase(walk);
  return {};
}

void Rebuilder::load(PartitionId partition) {
  const NodeId source = source_of(worker_.view[partition]);
  Applier applier(worker_.writer, /*undoable=*/false);
  std::vector<WriteRecord> early;
  for (bool last = false; !last;) {
    round_.request(source).put_fixed(kRebuildChunkRequest);
    round_.request(source).put_fixed(partition);
    round_.wait();
    Reader& reply = round_.replies(source);
    last = reply.fixed<bool>();
    const Result<size_t> rows = applier.apply(reply.sized(), Epoch{}, early);
    TACTUS_CHECK(rows.ok() && early.empty());
    node_.rows_loaded += *rows;
    if (!last) reach(worker_.chaos, "rebuild.half_loaded");
  }
  node_.versions.release_horizon(worker_.view.base_epoch());
  reach(worker_.chaos, "rebuild.loaded");
  if (--node_.rebuild.loading == 0) node_.maintenance->wake();
}

}  // namespace tactus
