// Holds a daemon's own credentials, and decides what each caller's certificate allows.
#pragma once

#include <set>
#include <span>
#include <string>
#include <string_view>

#include "common/rpc/credentials.h"

namespace tactus {

// Thread-safe.
class Gatekeeper {
 public:
  // A gatekeeper for a cluster without TLS, where every caller may do everything.
  Gatekeeper() = default;

  // Fails unless the file is a daemon's, and covers the host of each HOST:PORT that is not empty.
  static Result<Gatekeeper> load(const std::string& path, std::span<const std::string> revoked,
                                 std::span<const std::string> addresses);

  const Credentials& credentials() const { return credentials_; }

  // Returns the privilege of a certificate, in PEM, that a TLS handshake has verified. Fails with
  // kPermissionDenied if it is revoked, has expired or does not name one role.
  Result<Privilege> admit(std::string_view certificate) const;

 private:
  Result<Privilege> judge(const CertificateFacts& facts) const;

  Credentials credentials_;
  std::set<std::string> revoked_;
};

}  // namespace tactus
