// Owning handles for OpenSSL's objects, and their PEM form.
#pragma once

#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "common/rpc/credentials.h"

namespace tactus::openssl {

template <auto release>
struct Releaser {
  void operator()(auto* object) const { release(object); }
};

template <typename T, auto release>
using Owned = std::unique_ptr<T, Releaser<release>>;

using Bio = Owned<BIO, BIO_free>;
using Key = Owned<EVP_PKEY, EVP_PKEY_free>;
using Certificate = Owned<X509, X509_free>;

// A certificate's role is its subject's organizational unit: this prefix, then the role's name.
inline constexpr std::string_view kRolePrefix = "tactus-";

// Returns the cause of this thread's last OpenSSL failure, and clears OpenSSL's error queue.
std::string last_failure();

// read_key() and read_certificates() skip whatever else the text holds. read_key() returns null if
// there is no unencrypted key.
Key read_key(std::string_view pem);
Result<std::vector<Certificate>> read_certificates(std::string_view pem);

std::string to_pem(const EVP_PKEY& key);
std::string to_pem(const X509& certificate);

CertificateFacts facts_of(const X509& certificate);

// Whether a client that dials this name or IP address accepts the certificate.
bool covers_host(X509& certificate, const std::string& host);

// Makes the context show these credentials, and trust their authorities alone.
bool use_credentials(SSL_CTX& context, const Credentials& credentials);

}  // namespace tactus::openssl
