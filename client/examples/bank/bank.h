// What the bank's procedures and its program share.
#pragma once

#include <cstdint>

#include "tactus/typed_table.h"

namespace bank {

struct Account {
  int64_t cents = 0;
  uint32_t months_credited = 0;  // For the reserve: the months that the bank has closed.
  uint32_t frozen = 0;           // A frozen account neither pays nor is paid.
};

// The bank's own account, which pays the interest.
inline constexpr uint32_t kReserve = 0;

inline constexpr tactus::TypedTable<uint32_t, Account> kAccounts("bank_accounts");

// The result of bank.audit.
struct Audit {
  int64_t total_cents = 0;
  uint32_t months_closed = 0;
  uint32_t accounts_out_of_step = 0;  // Not credited for exactly the months that they were open.
};

}  // namespace bank
