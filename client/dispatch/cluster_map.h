// What a client knows of where rows live. Being out of date costs it only time.
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "common/routing.h"
#include "tactus/cluster_status.h"

namespace tactus {

class ClusterMap {
 public:
  const ClusterStatus& status() const { return status_; }
  unsigned partitions() const { return static_cast<unsigned>(status_.partitions.size()); }

  // Whether `status` is of another cluster than the one known so far.
  bool is_foreign(const ClusterStatus& status) const {
    return !status_.cluster_id.empty() && !status.cluster_id.empty() &&
           status.cluster_id != status_.cluster_id;
  }

  // Returns false, and ignores it, if a follower or a deposed leader gave it.
  bool update(ClusterStatus status) {
    if (is_foreign(status)) *this = {};
    if (!status.leader || status.view < status_.view) return false;
    note_committed(status.committed_epoch);
    status_ = std::move(status);
    return true;
  }

  // Null if it is no member.
  const NodeStatus* node(uint32_t id) const {
    const auto found = std::ranges::find(status_.nodes, id, &NodeStatus::id);
    return found == status_.nodes.end() ? nullptr : &*found;
  }

  // Zero if there is none.
  uint32_t primary_of(unsigned partition) const {
    return partition < partitions() ? status_.partitions[partition].primary : 0;
  }

  uint64_t committed_epoch() const { return committed_epoch_; }
  void note_committed(uint64_t epoch) { committed_epoch_ = std::max(committed_epoch_, epoch); }

  bool knows_table(std::string_view name) const { return tables_.contains(name); }
  void note_table(std::string_view name, const TableOptions& options) {
    tables_.insert_or_assign(std::string(name), options);
  }
  void forget_table(std::string_view name) { tables_.erase(std::string(name)); }
  void forget_tables() { tables_.clear(); }

  // These two need partitions() > 0.

  unsigned any_partition() { return next_partition_++ % partitions(); }

  // Nothing if the table is not known.
  std::optional<unsigned> partition_of(std::string_view table, std::string_view key) {
    const auto found = tables_.find(table);
    if (found == tables_.end()) return std::nullopt;
    const PartitionId partition =
        tactus::partition_of(found->second, key, hash_key(key), partitions());
    return partition == kEverywhere ? any_partition() : raw(partition);
  }

 private:
  ClusterStatus status_;
  uint64_t committed_epoch_ = 0;
  std::map<std::string, TableOptions, std::less<>> tables_;
  unsigned next_partition_ = 0;
};

}  // namespace tactus
