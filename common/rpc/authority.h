// A cluster's own certificate authority. Its results are the text of PEM files.
#pragma once

#include <string>
#include <vector>

#include "common/privilege.h"
#include "tactus/result.h"

namespace tactus {

inline constexpr unsigned kAuthorityDays = 3650;
inline constexpr unsigned kDefaultCredentialDays = 730;

struct CredentialRequest {
  Privilege role = Privilege::kReadOnly;
  std::string name;                // For people; at most 64 characters.
  std::vector<std::string> hosts;  // Names and IP addresses. A daemon needs one; others take none.
  unsigned days = kDefaultCredentialDays;
};

// A new key, and its self-signed certificate.
Result<std::string> make_authority();

// A new key, its certificate and the authority's. They expire no later than the authority.
Result<std::string> issue_credentials(std::string_view authority, const CredentialRequest& request);

}  // namespace tactus
