// How far a worker has had the rts of remote rows extended. A later read of the same version, even
// from a backup, then needs no message to be validated.
#pragma once

#include <vector>

#include "server/txn/access.h"

namespace tactus {

class ExtensionCache {
 public:
  // Zero if nothing is remembered of the version that the access has seen.
  Version find(const Access& access) const {
    if (entries_.empty()) return {};
    const Entry& entry = entries_[access.key.hash % kEntries];
    const bool same =
        entry.table == access.table && entry.hash == access.key.hash && entry.stamp == access.seen;
    return same ? entry.rts : Version{};
  }

  void remember(const Access& access, Version rts) {
    entries_.resize(kEntries);
    entries_[access.key.hash % kEntries] = {access.table, access.key.hash, access.seen, rts};
  }

 private:
  static constexpr size_t kEntries = 1024;

  struct Entry {
    TableId table{};
    uint64_t hash = 0;
    Stamp stamp;
    Version rts{};
  };

  std::vector<Entry> entries_;
};

}  // namespace tactus
