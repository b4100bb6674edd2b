// Remembers the key on which a call last lost, for its error if it never commits.
#pragma once

#include <optional>
#include <string>

#include "common/log.h"
#include "server/catalogue/catalogue_cache.h"
#include "server/catalogue/system_tables.h"
#include "server/node/calls/call.h"
#include "server/txn/transaction.h"

namespace tactus {

class LostConflict {
 public:
  // A call that waits for a new snapshot between two runs may come back to another fiber. It
  // carries its last conflict across in its `error`.
  static bool is_carried_by(const Call& call) {
    return call.conflicts > 0 && call.error && call.error->code == ErrorCode::kConflict;
  }

  void begin(const Call& call) {
    table_.reset();
    otherwise_.clear();
    if (!is_carried_by(call)) [[likely]]
      return;
    const std::string& message = call.error->message;
    otherwise_.assign(message, std::min(message.find(kLead), message.size()));
  }

  // A conflict that has no user's row does not replace one that has.
  void note(const ConflictReport& conflict) {
    if (conflict.row != nullptr && !is_system_table(conflict.row->table)) {
      table_ = conflict.row->table;
      key_.assign(conflict.row->key.bytes);
    } else if (conflict.cause == ConflictCause::kRangeChanged) {
      otherwise_.assign(kLead).append("a range that it had scanned");
    }
  }

  // For the end of a message; empty if nothing is known.
  std::string clause(const CatalogueCache& catalogue) const {
    if (!table_) return otherwise_;
    return fmt::format("{}key {} of table {}", kLead, quote(key_),
                       quote(catalogue.name_of(*table_)));
  }

  Error error(uint32_t conflicts, const CatalogueCache& catalogue) const {
    return {ErrorCode::kConflict,
            fmt::format("the call lost {} conflicts and reached its deadline{}", conflicts,
                        clause(catalogue))};
  }

 private:
  static constexpr std::string_view kLead = "; it last lost on ";

  std::optional<TableId> table_;
  std::string key_;
  std::string otherwise_;  // The clause while there is no key.
};

}  // namespace tactus
