#include "common/rpc/tls_probe.h"

#include <netdb.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>

#include "common/config/units.h"
#include "common/log.h"
#include "common/rpc/openssl.h"

namespace tactus {
namespace {

using openssl::Owned;

constexpr timeval kSocketTimeout{.tv_sec = 0, .tv_usec = 500'000};
constexpr int kMostExchanges = 16;
constexpr std::array<unsigned char, 3> kHttp2{2, 'h', '2'};

// A TLS client whose bytes pass through memory, since OpenSSL's own writes could raise SIGPIPE.
class HandshakeProbe {
 public:
  HandshakeProbe(SSL_CTX& context, const Address& server) : tls_(SSL_new(&context)) {
    SSL_set_bio(tls_.get(), BIO_new(BIO_s_mem()), BIO_new(BIO_s_mem()));
    SSL_set_alpn_protos(tls_.get(), kHttp2.data(), kHttp2.size());
    SSL_set1_host(tls_.get(), server.host.c_str());
    SSL_set_connect_state(tls_.get());
    dial(server);
  }
  HandshakeProbe(const HandshakeProbe&) = delete;
  ~HandshakeProbe() {
    if (socket_ >= 0) close(socket_);
  }

  // Runs the handshake and waits for the server's first byte of data, because TLS 1.3 refuses a
  // client only after the handshake.
  void run() {
    for (int count = 0; count < kMostExchanges; ++count) {
      char byte = 0;
      const int read = SSL_read(tls_.get(), &byte, 1);
      if (read > 0 || SSL_get_error(tls_.get(), read) != SSL_ERROR_WANT_READ || !exchange()) return;
    }
  }

  bool heard_plain_text() const {
    return first_byte_ && *first_byte_ != SSL3_RT_HANDSHAKE && *first_byte_ != SSL3_RT_ALERT;
  }
  const SSL* tls() const { return tls_.get(); }

 private:
  void dial(const Address& server) {
    const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
    addrinfo* found = nullptr;
    if (getaddrinfo(server.host.c_str(), std::to_string(server.port).c_str(), &hints, &found) !=
        0) {
      return;
    }
    const Owned<addrinfo, freeaddrinfo> owner(found);
    for (const addrinfo* one = found; one != nullptr && socket_ < 0; one = one->ai_next) {
      socket_ = socket(one->ai_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
      if (socket_ < 0) continue;
      setsockopt(socket_, SOL_SOCKET, SO_SNDTIMEO, &kSocketTimeout, sizeof kSocketTimeout);
      setsockopt(socket_, SOL_SOCKET, SO_RCVTIMEO, &kSocketTimeout, sizeof kSocketTimeout);
      if (connect(socket_, one->ai_addr, one->ai_addrlen) != 0) close(std::exchange(socket_, -1));
    }
  }

  bool exchange() {
    if (socket_ < 0) return false;
    std::array<char, 16384> bytes{};
    for (int size = 0; (size = BIO_read(SSL_get_wbio(tls()), bytes.data(), bytes.size())) > 0;) {
      if (send(socket_, bytes.data(), size, MSG_NOSIGNAL) != size) return false;
    }
    const ssize_t size = recv(socket_, bytes.data(), bytes.size(), 0);
    if (size <= 0) return false;
    if (!first_byte_) first_byte_ = bytes.front();
    return BIO_write(SSL_get_rbio(tls()), bytes.data(), static_cast<int>(size)) > 0;
  }

  Owned<SSL, SSL_free> tls_;
  int socket_ = -1;
  std::optional<char> first_byte_;
};

std::optional<std::string> explain(const HandshakeProbe& probe, const Address& server,
                                   bool has_credentials) {
  if (!has_credentials) {
    if (SSL_get0_peer_certificate(probe.tls()) == nullptr) return std::nullopt;
    return "it requires credentials; give --credentials FILE or set TACTUS_CREDENTIALS";
  }
  if (probe.heard_plain_text()) {
    return "it does not use TLS; leave out --credentials and unset TACTUS_CREDENTIALS";
  }
  const long verdict = SSL_get_verify_result(probe.tls());
  if (verdict == X509_V_ERR_HOSTNAME_MISMATCH || verdict == X509_V_ERR_IP_ADDRESS_MISMATCH) {
    return fmt::format("its certificate is not for {}; use the address in its cluster.toml",
                       server.host);
  }
  if (verdict != X509_V_OK) {
    return fmt::format("its certificate is not trusted ({}); use credentials from its authority",
                       X509_verify_cert_error_string(verdict));
  }
  const int reason = ERR_GET_REASON(ERR_peek_last_error());
  if (ERR_GET_LIB(ERR_peek_last_error()) != ERR_LIB_SSL || reason < SSL_AD_REASON_OFFSET) {
    return std::nullopt;
  }
  return fmt::format("it refused these credentials ({})", openssl::last_failure());
}

}  // namespace

std::optional<std::string> find_tls_problem(const std::string& address,
                                            const Credentials& credentials) {
  const Result<Address> server = parse_address(address);
  const Owned<SSL_CTX, SSL_CTX_free> context(SSL_CTX_new(TLS_client_method()));
  if (!server.ok() || !context) return std::nullopt;
  if (!credentials.empty()) {
    if (!openssl::use_credentials(*context, credentials)) return openssl::last_failure();
    SSL_CTX_set_verify(context.get(), SSL_VERIFY_PEER, nullptr);
  }
  HandshakeProbe probe(*context, *server);
  ERR_clear_error();
  probe.run();
  std::optional<std::string> problem = explain(probe, *server, !credentials.empty());
  ERR_clear_error();
  return problem;
}

}  // namespace tactus
