#include "server/procedure/table_check.h"

#include "common/log.h"
#include "tactus/limits.h"

namespace tactus {

Result<void> check_table(std::string_view name, const TableOptions& options) {
  const auto invalid = [&](std::string_view cause) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot create table {}: {}", quote(name), cause)};
  };
  if (name.empty()) return invalid("its name is empty");
  if (name.size() > kMaxNameBytes) {
    return Error{ErrorCode::kTooLarge, fmt::format("table name {} has {} bytes; the limit is {}",
                                                   quote(name), name.size(), kMaxNameBytes)};
  }
  if (options.index > IndexKind::kHash) return invalid("its index is neither btree nor hash");
  if (options.partitioning > Partitioning::kEverywhere)
    return invalid("its partitioning is unknown");
  if (options.partitioning != Partitioning::kByPrefix) {
    return options.prefix_bytes == 0 ? Result<void>()
                                     : invalid("it has a prefix, but is not partitioned by one");
  }
  if (options.prefix_bytes == 0 || options.prefix_bytes > kMaxKeyBytes) {
    return invalid(fmt::format("its prefix of {} bytes is not from 1 to {}", options.prefix_bytes,
                               kMaxKeyBytes));
  }
  return {};
}

}  // namespace tactus
