// What a caller may do. Each level includes those before it.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace tactus {

enum class Privilege : uint8_t {
  kReadOnly,
  kReadWrite,
  kAdmin,   // Creates and drops tables, and changes the membership.
  kDaemon,  // Joins the cluster as a node. Without TLS, every caller has this.
};

// The roles that credentials carry, in the enum's order.
inline constexpr std::array<std::string_view, 4> kRoleNames{"read-only", "read-write", "admin",
                                                            "daemon"};

constexpr std::string_view name_of(Privilege privilege) {
  return kRoleNames.at(static_cast<size_t>(privilege));
}

}  // namespace tactus
