#include "server/node/rebuild.h"

namespace tactus {
namespace {

constexpr size_t kChunkBytes = size_t{128} << 10;
constexpr Duration kStartPoll = std::chrono::milliseconds(1);

NodeId source_of(const Placement& placement) { return placement.owners.front(); }

}  // namespace

void plan_rebuilds(Core& core, const Layout& layout) {
  unsigned loading = 0;
  for (const PartitionId partition : layout.partitions()) {
    if (layout[partition].role != Role::kRebuilding) continue;
    ++loading;
    TACTUS_CHECK(core.history.hold_horizon(base_epoch(layout)));
  }
  core.rebuild.may_start = false;
  core.rebuild.loading = loading;
  core.rebuild.durable = loading == 0;
}

Rebuilder::Rebuilder(Core& core, Site& site, unsigned worker)
    : core_(core), site_(site), round_(site.peers) {
  std::vector<PartitionId> mine = site.layout.partitions();
  std::erase_if(mine, [&](PartitionId partition) {
    return site.layout[partition].role != Role::kRebuilding ||
           raw(partition) % core.settings.workers != worker;
  });
  if (mine.empty()) return;
  site.scheduler.spawn([this, mine] {
    while (!core_.rebuild.may_start) site_.scheduler.sleep(kStartPoll);
    for (const PartitionId partition : mine) load(partition);
  });
}

void Rebuilder::serve(NodeId peer, Reader& request, Buffer& reply) {
  const auto partition = request.fixed<PartitionId>();
  const auto walk =
      walks_
          .try_emplace({peer, partition}, core_.store, core_.history, std::span(&partition, 1),
                       base_epoch(site_.layout), LaterRows::kSkip)
          .first;
  chunk_.clear();
  walk->second.append_chunk(chunk_, strikes(site_.chaos, Rarity::kEarlyFlush) ? 1 : kChunkBytes);
  reply.put_fixed(walk->second.done());
  reply.put_sized(chunk_.view());
  if (walk->second.done()) walks_.erase(walk);
}

void Rebuilder::load(PartitionId partition) {
  const NodeId source = source_of(site_.layout[partition]);
  Applier applier(site_.writer, /*undoable=*/false);
  std::vector<WriteRecord> early;
  for (bool last = false; !last;) {
    round_.ask(source).put_fixed(RequestKind::kCopy);
    round_.ask(source).put_fixed(partition);
    round_.wait();
    Reader& reply = round_.replies(source);
    last = reply.fixed<bool>();
    const Result<size_t> rows = applier.apply(reply.sized(), Epoch{}, early);
    TACTUS_CHECK(rows.ok() && early.empty());
    core_.rows_loaded += *rows;
  }
  core_.history.release_horizon(base_epoch(site_.layout));
  if (--core_.rebuild.loading == 0) core_.keeper->wake();
}

}  // namespace tactus
