#include "common/rpc/credentials.h"

#include <arpa/inet.h>

#include <algorithm>
#include <array>
#include <ctime>

#include "common/config/text_file.h"
#include "common/config/units.h"
#include "common/log.h"
#include "common/rpc/openssl.h"

namespace tactus {
namespace openssl {
namespace {

Bio reading(std::string_view text) {
  return Bio(BIO_new_mem_buf(text.empty() ? "" : text.data(), static_cast<int>(text.size())));
}

std::string contents(const Bio& written) {
  char* data = nullptr;
  const long size = BIO_get_mem_data(written.get(), &data);
  return {data, static_cast<size_t>(size)};
}

// A passphrase callback that refuses. OpenSSL's default one would prompt on the terminal.
int no_passphrase(char* /*buffer*/, int /*size*/, int /*writing*/, void* /*data*/) { return -1; }

std::string text_of(const ASN1_STRING* string) {
  unsigned char* utf8 = nullptr;
  const int size = ASN1_STRING_to_UTF8(&utf8, string);
  std::string text(utf8, utf8 + std::max(size, 0));
  OPENSSL_free(utf8);
  return text;
}

std::vector<std::string> subject_fields(const X509& certificate, int field) {
  const X509_NAME* subject = X509_get_subject_name(&certificate);
  std::vector<std::string> values;
  for (int at = X509_NAME_get_index_by_NID(subject, field, -1); at >= 0;
       at = X509_NAME_get_index_by_NID(subject, field, at)) {
    values.push_back(text_of(X509_NAME_ENTRY_get_data(X509_NAME_get_entry(subject, at))));
  }
  return values;
}

std::optional<Privilege> role_of(const X509& certificate) {
  std::vector<Privilege> roles;
  for (const std::string& unit : subject_fields(certificate, NID_organizationalUnitName)) {
    if (!unit.starts_with(kRolePrefix)) continue;
    const auto* name = std::ranges::find(kRoleNames, unit.substr(kRolePrefix.size()));
    if (name == kRoleNames.end()) continue;
    roles.push_back(static_cast<Privilege>(name - kRoleNames.begin()));
  }
  return roles.size() == 1 ? std::optional(roles.front()) : std::nullopt;
}

std::vector<std::string> hosts_of(const X509& certificate) {
  const Owned<GENERAL_NAMES, GENERAL_NAMES_free> names(static_cast<GENERAL_NAMES*>(
      X509_get_ext_d2i(&certificate, NID_subject_alt_name, nullptr, nullptr)));
  std::vector<std::string> hosts;
  for (int i = 0; i < sk_GENERAL_NAME_num(names.get()); ++i) {
    const GENERAL_NAME& name = *sk_GENERAL_NAME_value(names.get(), i);
    if (name.type == GEN_DNS) hosts.push_back(text_of(name.d.dNSName));
    if (name.type != GEN_IPADD) continue;
    const size_t size = ASN1_STRING_length(name.d.iPAddress);
    if (size != sizeof(in_addr) && size != sizeof(in6_addr)) continue;
    std::array<char, INET6_ADDRSTRLEN> text{};
    inet_ntop(size == sizeof(in_addr) ? AF_INET : AF_INET6, ASN1_STRING_get0_data(name.d.iPAddress),
              text.data(), text.size());
    hosts.emplace_back(text.data());
  }
  return hosts;
}

std::string serial_of(const X509& certificate) {
  const ASN1_INTEGER* serial = X509_get0_serialNumber(&certificate);
  std::string digits;
  for (int i = 0; i < ASN1_STRING_length(serial); ++i) {
    digits += fmt::format("{:02X}", ASN1_STRING_get0_data(serial)[i]);
  }
  return normal_serial(digits);
}

}  // namespace

std::string last_failure() {
  const char* const reason = ERR_reason_error_string(ERR_peek_last_error());
  ERR_clear_error();
  return reason != nullptr ? reason : "OpenSSL gave no reason";
}

Key read_key(std::string_view pem) {
  Key key(PEM_read_bio_PrivateKey(reading(pem).get(), nullptr, no_passphrase, nullptr));
  ERR_clear_error();
  return key;
}

Result<std::vector<Certificate>> read_certificates(std::string_view pem) {
  const Bio text = reading(pem);
  std::vector<Certificate> certificates;
  while (X509* const read = PEM_read_bio_X509(text.get(), nullptr, no_passphrase, nullptr)) {
    certificates.emplace_back(read);
  }
  if (ERR_GET_REASON(ERR_peek_last_error()) != PEM_R_NO_START_LINE) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("it is damaged ({}); copy it again", last_failure())};
  }
  ERR_clear_error();
  return certificates;
}

std::string to_pem(const EVP_PKEY& key) {
  const Bio text(BIO_new(BIO_s_mem()));
  TACTUS_CHECK(PEM_write_bio_PrivateKey(text.get(), &key, nullptr, nullptr, 0, nullptr, nullptr));
  return contents(text);
}

std::string to_pem(const X509& certificate) {
  const Bio text(BIO_new(BIO_s_mem()));
  TACTUS_CHECK(PEM_write_bio_X509(text.get(), &certificate));
  return contents(text);
}

CertificateFacts facts_of(const X509& certificate) {
  const std::vector<std::string> names = subject_fields(certificate, NID_commonName);
  const Owned<BASIC_CONSTRAINTS, BASIC_CONSTRAINTS_free> constraints(
      static_cast<BASIC_CONSTRAINTS*>(
          X509_get_ext_d2i(&certificate, NID_basic_constraints, nullptr, nullptr)));
  std::tm end{};
  ASN1_TIME_to_tm(X509_get0_notAfter(&certificate), &end);
  return {.name = names.empty() ? "" : names.front(),
          .serial = serial_of(certificate),
          .role = role_of(certificate),
          .hosts = hosts_of(certificate),
          .expires = std::chrono::sys_seconds(std::chrono::seconds(timegm(&end))),
          .is_authority = constraints != nullptr && constraints->ca != 0};
}

bool covers_host(X509& certificate, const std::string& host) {
  return X509_check_ip_asc(&certificate, host.c_str(), 0) == 1 ||
         X509_check_host(&certificate, host.data(), host.size(), 0, nullptr) == 1;
}

bool use_credentials(SSL_CTX& context, const Credentials& credentials) {
  const Result<std::vector<Certificate>> chain = read_certificates(credentials.chain);
  const Result<std::vector<Certificate>> trusted = read_certificates(credentials.authorities);
  if (!chain.ok() || chain->empty() || !trusted.ok()) return false;
  bool used = SSL_CTX_set_min_proto_version(&context, TLS1_2_VERSION) == 1 &&
              SSL_CTX_use_certificate(&context, chain->front().get()) == 1 &&
              SSL_CTX_use_PrivateKey(&context, read_key(credentials.key).get()) == 1;
  for (size_t i = 1; i < chain->size(); ++i) {
    used = used && SSL_CTX_add1_chain_cert(&context, (*chain)[i].get()) == 1;
  }
  for (const Certificate& authority : *trusted) {
    used = used && X509_STORE_add_cert(SSL_CTX_get_cert_store(&context), authority.get()) == 1 &&
           SSL_CTX_add_client_CA(&context, authority.get()) == 1;
  }
  return used;
}

}  // namespace openssl

namespace {

using openssl::Certificate;

struct Bundle {
  openssl::Key key;
  Certificate own;
  std::vector<Certificate> intermediates;
  std::vector<Certificate> authorities;
};

Error unusable(const std::string& path, std::string_view cause) {
  return {ErrorCode::kInvalidArgument,
          fmt::format("cannot use the credentials in {}: {}", path, cause)};
}

// Strips indentation and blank lines, which PEM often gains when it is pasted into another file.
std::string without_margins(std::string_view text) {
  std::string lines;
  while (!text.empty()) {
    const size_t end = std::min(text.find('\n'), text.size());
    if (const std::string_view line = trim(text.substr(0, end)); !line.empty()) {
      lines.append(line).push_back('\n');
    }
    text.remove_prefix(std::min(end + 1, text.size()));
  }
  return lines;
}

Result<Bundle> read_bundle(const std::string& path, bool needs_key) {
  TACTUS_TRY_ASSIGN(const std::string saved, read_text_file(path));
  const std::string text = without_margins(saved);
  Result<std::vector<Certificate>> certificates = openssl::read_certificates(text);
  if (!certificates.ok()) return unusable(path, certificates.error().message);
  if (certificates->empty()) {
    return unusable(path, "it holds no certificate in PEM; 'tactus credentials' makes such files");
  }
  Bundle bundle{openssl::read_key(text)};
  if (!bundle.key && text.find("PRIVATE KEY-----") != std::string::npos) {
    return unusable(path, "its private key is damaged, or has a passphrase; store it without one");
  }
  if (!bundle.key && needs_key) return unusable(path, "it holds no private key; add the key to it");
  for (Certificate& one : *certificates) {
    if (bundle.key && !bundle.own && X509_check_private_key(one.get(), bundle.key.get()) == 1) {
      bundle.own = std::move(one);
    } else {
      const bool is_root = X509_self_signed(one.get(), /*verify_signature=*/0) == 1;
      (is_root ? bundle.authorities : bundle.intermediates).push_back(std::move(one));
    }
  }
  ERR_clear_error();
  if (bundle.key && !bundle.own) return unusable(path, "none of its certificates is for its key");
  return bundle;
}

Result<Credentials> to_credentials(const std::string& path, const Bundle& bundle) {
  if (bundle.authorities.empty()) {
    return unusable(path, "it names no authority to trust; append the authority's certificate");
  }
  Credentials credentials;
  for (const Certificate& one : bundle.authorities)
    credentials.authorities += openssl::to_pem(*one);
  if (!bundle.key) return credentials;
  credentials.key = openssl::to_pem(*bundle.key);
  credentials.chain = openssl::to_pem(*bundle.own);
  for (const Certificate& one : bundle.intermediates) credentials.chain += openssl::to_pem(*one);
  credentials.facts = openssl::facts_of(*bundle.own);
  return credentials;
}

void release_stack(STACK_OF(X509) * stack) { sk_X509_free(stack); }

// Verifies the bundle's certificate against its authorities, and returns an X509_V_ code.
int verify(const Bundle& bundle) {
  const openssl::Owned<X509_STORE, X509_STORE_free> store(X509_STORE_new());
  const openssl::Owned<STACK_OF(X509), release_stack> between(sk_X509_new_null());
  const openssl::Owned<X509_STORE_CTX, X509_STORE_CTX_free> check(X509_STORE_CTX_new());
  for (const Certificate& one : bundle.authorities) X509_STORE_add_cert(store.get(), one.get());
  for (const Certificate& one : bundle.intermediates) sk_X509_push(between.get(), one.get());
  TACTUS_CHECK(X509_STORE_CTX_init(check.get(), store.get(), bundle.own.get(), between.get()));
  X509_verify_cert(check.get());
  ERR_clear_error();
  return X509_STORE_CTX_get_error(check.get());
}

}  // namespace

Result<Credentials> load_credentials(const std::string& path) {
  if (path.empty()) return Credentials();
  TACTUS_TRY_ASSIGN(const Bundle bundle, read_bundle(path, /*needs_key=*/true));
  if (openssl::facts_of(*bundle.own).is_authority) {
    return unusable(path, "it is an authority, which only issues credentials; use one of those");
  }
  TACTUS_TRY_ASSIGN(Credentials credentials, to_credentials(path, bundle));
  if (credentials.facts.has_expired()) {
    return unusable(path, fmt::format("they expired at {}; issue new ones",
                                      format_utc(credentials.facts.expires)));
  }
  if (const int code = verify(bundle); code != X509_V_OK) {
    return unusable(path, fmt::format("{}; check this host's clock, and the authority in the file",
                                      X509_verify_cert_error_string(code)));
  }
  return credentials;
}

Result<Credentials> load_foreign_credentials(const std::string& path) {
  if (path.empty()) return Credentials();
  TACTUS_TRY_ASSIGN(const Bundle bundle, read_bundle(path, /*needs_key=*/false));
  return to_credentials(path, bundle);
}

Result<CertificateFacts> inspect_credentials(const std::string& path) {
  TACTUS_TRY_ASSIGN(const Bundle bundle, read_bundle(path, /*needs_key=*/true));
  return openssl::facts_of(*bundle.own);
}

std::string normal_serial(std::string_view serial) {
  std::string digits;
  for (const unsigned char letter : serial) {
    if (letter == ':' || (letter == '0' && digits.empty())) continue;
    digits += static_cast<char>(std::toupper(letter));
  }
  return digits.empty() ? "0" : digits;
}

std::string format_utc(std::chrono::sys_seconds time) {
  const std::time_t seconds = time.time_since_epoch().count();
  std::tm parts{};
  std::array<char, 64> text{};
  gmtime_r(&seconds, &parts);
  return {text.data(), std::strftime(text.data(), text.size(), "%F %T UTC", &parts)};
}

}  // namespace tactus
