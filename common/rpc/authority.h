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
  std::string name;  // For people; at most 64 characters.
  // Names and IP addresses. A daemon needs at least one; other roles must have none.
  std::vector<std::string> hosts;
  unsigned days = kDefaultCredentialDays;
};

// Returns a new authority: a key and its self-signed certificate.
Result<std::string> make_authority();

// Returns a new key, its certificate and the authority's certificate. The new certificate expires
// no later than the authority's.
Result<std::string> issue_credentials(std::string_view authority, const CredentialRequest& request);

}  // namespace tactus
