// Credentials: one PEM file with a private key, its certificate, and the authorities to trust.
#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/privilege.h"
#include "tactus/result.h"

namespace tactus {

struct CertificateFacts {
  // Compares in seconds, because 64 bits of nanoseconds do not reach the year 9999.
  bool has_expired() const {
    return expires < std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
  }

  std::string name;
  std::string serial;             // Upper-case hexadecimal, with no leading zero.
  std::optional<Privilege> role;  // Absent unless the subject names exactly one.
  std::vector<std::string> hosts;
  std::chrono::sys_seconds expires;
  bool is_authority = false;
};

// The contents of a credentials file. Empty credentials mean that TLS is not used.
struct Credentials {
  bool empty() const { return authorities.empty(); }

  // `key`, `chain` and `authorities` are PEM text.
  std::string key;
  std::string chain;        // The key's certificate, and then any intermediate authorities.
  std::string authorities;  // The self-signed certificates.
  CertificateFacts facts;
};

// Fails, naming the file and the cause, unless the certificate is the key's, is valid now and comes
// from one of the authorities. An empty path gives empty credentials.
Result<Credentials> load_credentials(const std::string& path);

// Loads credentials for a server that is not part of Tactus, such as etcd. The file needs only the
// authorities; a key and its certificate are optional.
Result<Credentials> load_foreign_credentials(const std::string& path);

// Describes the certificate in any file that also holds its key, whether or not it is valid.
Result<CertificateFacts> inspect_credentials(const std::string& path);

// Converts a serial number, in hexadecimal of either case and with or without colons, to the form
// of CertificateFacts::serial.
std::string normal_serial(std::string_view serial);

// "2030-01-31 12:00:00 UTC".
std::string format_utc(std::chrono::sys_seconds time);

}  // namespace tactus
