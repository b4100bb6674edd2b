// A client's side of TLS. It does no I/O: its owner carries the records.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "common/bytes.h"
#include "common/rpc/credentials.h"

struct ssl_st;
struct ssl_ctx_st;

namespace tactus {

// The credentials in OpenSSL's form, which is slow to make. Thread-safe, and cheap to copy.
class TlsContext {
 public:
  explicit TlsContext(const Credentials& credentials);

  bool enabled() const { return enabled_; }

 private:
  friend class TlsSession;

  bool enabled_;
  std::shared_ptr<ssl_ctx_st> context_;  // Null if OpenSSL refused the credentials.
};

class TlsSession {
 public:
  // The server must show a certificate for `host`, from the context's authorities.
  TlsSession(const TlsContext& context, const std::string& host);
  TlsSession(const TlsSession&) = delete;
  TlsSession& operator=(const TlsSession&) = delete;
  ~TlsSession();

  bool established() const { return established_; }

  // Takes bytes from the server.
  void feed(std::string_view records);

  // Goes on with the handshake, and then decrypts into `plain`. Returns how much; zero if it needs
  // more from the server. Whatever must be sent is appended to `outgoing`.
  Result<size_t> decrypt(std::span<char> plain, Buffer& outgoing);

  // Only once established.
  Result<void> encrypt(std::string_view plain, Buffer& outgoing);

 private:
  Result<void> shake_hands();
  Result<void> check(int returned) const;
  void take_records(Buffer& outgoing);

  ssl_st* tls_ = nullptr;
  bool established_ = false;
};

}  // namespace tactus
