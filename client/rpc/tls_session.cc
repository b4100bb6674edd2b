#include "client/rpc/tls_session.h"

#include <array>

#include "client/rpc/fork_safety.h"
#include "common/log.h"
#include "common/rpc/openssl.h"

namespace tactus {
namespace {

constexpr std::array<unsigned char, 3> kHttp2{2, 'h', '2'};  // ALPN's form.

Error failed(std::string cause) { return {ErrorCode::kUnavailable, std::move(cause)}; }

void free_context(SSL_CTX* context) {
  const ForkGuard guard;
  SSL_CTX_free(context);
}

}  // namespace

TlsContext::TlsContext(const Credentials& credentials) : enabled_(!credentials.empty()) {
  if (!enabled_) return;
  const ForkGuard guard;
  std::shared_ptr<SSL_CTX> context(SSL_CTX_new(TLS_client_method()), free_context);
  if (context != nullptr && openssl::use_credentials(*context, credentials)) {
    SSL_CTX_set_verify(context.get(), SSL_VERIFY_PEER, nullptr);
    SSL_CTX_set_options(context.get(), SSL_OP_NO_RENEGOTIATION);
    context_ = std::move(context);
  }
  ERR_clear_error();
}

TlsSession::TlsSession(const TlsContext& context, const std::string& host) {
  if (context.context_ == nullptr) return;
  const ForkGuard guard;
  openssl::Owned<SSL, SSL_free> tls(SSL_new(context.context_.get()));
  openssl::Bio incoming(BIO_new(BIO_s_mem()));
  openssl::Bio outgoing(BIO_new(BIO_s_mem()));
  if (!tls || !incoming || !outgoing) return;
  SSL_set_bio(tls.get(), incoming.release(), outgoing.release());
  SSL_set_connect_state(tls.get());
  // A name is also sent to the server; the standard forbids that for an IP address.
  const bool checks_host =
      X509_VERIFY_PARAM_set1_ip_asc(SSL_get0_param(tls.get()), host.c_str()) == 1 ||
      (!host.empty() && SSL_set1_host(tls.get(), host.c_str()) == 1 &&
       SSL_ctrl(tls.get(), SSL_CTRL_SET_TLSEXT_HOSTNAME, TLSEXT_NAMETYPE_host_name,
                const_cast<char*>(host.c_str())) == 1);
  if (checks_host && SSL_set_alpn_protos(tls.get(), kHttp2.data(), kHttp2.size()) == 0) {
    tls_ = tls.release();
  }
  ERR_clear_error();
}

TlsSession::~TlsSession() {
  const ForkGuard guard;
  SSL_free(tls_);
}

void TlsSession::feed(std::string_view records) {
  if (tls_ == nullptr) return;
  const ForkGuard guard;
  BIO_write(SSL_get_rbio(tls_), records.data(), static_cast<int>(records.size()));
}

Result<size_t> TlsSession::decrypt(std::span<char> plain, Buffer& outgoing) {
  if (tls_ == nullptr) return failed("OpenSSL cannot use these credentials with that host");
  const ForkGuard guard;
  ERR_clear_error();
  size_t size = 0;
  Result<void> outcome = established_ ? Result<void>() : shake_hands();
  if (established_) outcome = check(SSL_read_ex(tls_, plain.data(), plain.size(), &size));
  take_records(outgoing);
  TACTUS_TRY(outcome);
  return size;
}

Result<void> TlsSession::encrypt(std::string_view plain, Buffer& outgoing) {
  const ForkGuard guard;
  ERR_clear_error();
  size_t size = 0;
  if (SSL_write_ex(tls_, plain.data(), plain.size(), &size) != 1) {
    return failed("TLS failed: " + openssl::last_failure());
  }
  take_records(outgoing);
  return {};
}

Result<void> TlsSession::shake_hands() {
  if (const int returned = SSL_do_handshake(tls_); returned != 1) return check(returned);
  const unsigned char* protocol = nullptr;
  unsigned length = 0;
  SSL_get0_alpn_selected(tls_, &protocol, &length);
  if (length == 0) return failed("it is a web server, such as a live page or metrics");
  established_ = true;
  return {};
}

Result<void> TlsSession::check(int returned) const {
  const int code = SSL_get_error(tls_, returned);
  if (code == SSL_ERROR_NONE || code == SSL_ERROR_WANT_READ) return {};
  if (code == SSL_ERROR_ZERO_RETURN) return failed("it closed the connection");
  return failed("TLS failed: " + openssl::last_failure());
}

void TlsSession::take_records(Buffer& outgoing) {
  BIO* const records = SSL_get_wbio(tls_);
  const size_t pending = BIO_ctrl_pending(records);
  if (pending == 0) return;
  char* const room = outgoing.room(pending);
  size_t size = 0;
  BIO_read_ex(records, room, pending, &size);
  outgoing.advance_to(room + size);
}

}  // namespace tactus
