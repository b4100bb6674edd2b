#include "server/epoch/cluster_view.h"

#include <algorithm>
#include <array>

#include "common/log.h"

namespace tactus {
namespace {

bool lists(const std::vector<NodeId>& nodes, NodeId node) {
  return std::find(nodes.begin(), nodes.end(), node) != nodes.end();
}

Placement place(const Copies& copies, size_t owners, NodeId self) {
  TACTUS_CHECK(!copies.complete.empty());
  const auto first_follower = copies.complete.begin() + static_cast<ptrdiff_t>(owners);
  Placement placement{.owners = {copies.complete.begin(), first_follower},
                      .followers = {first_follower, copies.complete.end()},
                      .rebuilding = copies.rebuilding,
                      .primary = copies.complete.front()};
  placement.followers.insert(placement.followers.end(), copies.rebuilding.begin(),
                             copies.rebuilding.end());
  if (lists(placement.owners, self)) {
    placement.role = Role::kPrimary;
    placement.primary = self;
  } else if (lists(copies.complete, self)) {
    placement.role = Role::kBackup;
  } else if (lists(copies.rebuilding, self)) {
    placement.role = Role::kRebuilding;
  }
  return placement;
}

}  // namespace

ClusterView::ClusterView(ViewNumber number, NodeId self, unsigned workers,
                         std::vector<NodeId> members, const std::vector<Copies>& partitions,
                         const Copies& everywhere, std::vector<EpochCut> cuts)
    : number_(number),
      self_(self),
      partition_count_(static_cast<unsigned>(partitions.size())),
      members_(std::move(members)),
      peers_(members_),
      cuts_(std::move(cuts)) {
  TACTUS_CHECK(!cuts_.empty() && !partitions.empty());
  std::erase(peers_, self);
  std::array<unsigned, kMaxNodeId + 1> primaries{};
  for (const Copies& copies : partitions) {
    Placement& placement = placements_.emplace_back(place(copies, 1, self));
    placement.worker = primaries.at(raw(placement.primary))++ % workers;
  }
  placements_.push_back(place(everywhere, everywhere.complete.size(), self));
}

std::vector<PartitionId> ClusterView::partitions() const {
  std::vector<PartitionId> all;
  all.reserve(placements_.size());
  for (unsigned partition = 0; partition < partition_count_; ++partition) {
    all.push_back(static_cast<PartitionId>(partition));
  }
  all.push_back(kEverywhere);
  return all;
}

bool ClusterView::is_aborted(Epoch epoch) const {
  return std::any_of(cuts_.begin(), cuts_.end(),
                     [epoch](const EpochCut& cut) { return cut.last < epoch && epoch < cut.next; });
}

}  // namespace tactus
