// Copies a row, as it is now or as it was at a committed epoch.
#pragma once

#include <optional>

#include "server/epoch/version_store.h"

namespace tactus {

// Stands in for a snapshot, to read the newest version.
inline constexpr Epoch kLatest{~uint64_t{0}};

struct RowView {
  Stamp stamp;
  std::string_view key;
  std::string_view value;
};

// Belongs to one thread.
class RowReader {
 public:
  RowReader(const Arena& arena, const VersionStore& versions)
      : arena_(arena), versions_(versions) {}

  // Returns the parts of the row at `snapshot`, which last until the next call. Returns nothing if
  // the row has been freed.
  std::optional<RowView> read(RowRef ref, RowParts parts, Epoch snapshot);

 private:
  const Arena& arena_;
  const VersionStore& versions_;
  Buffer copy_;
  Buffer older_;
};

}  // namespace tactus
