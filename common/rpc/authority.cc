#include "common/rpc/authority.h"

#include <algorithm>
#include <random>

#include "common/log.h"
#include "common/rpc/openssl.h"

namespace tactus {
namespace {

using openssl::Certificate;
using openssl::Key;
using openssl::Owned;

constexpr int kSerialBits = 127;
constexpr long kClockAllowanceSeconds = 3600;  // For hosts whose clocks are behind this one's.

struct Holder {
  Key key;
  Certificate certificate;
};

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

Result<void> step(bool succeeded) {
  if (succeeded) return {};
  return Error{ErrorCode::kIo, "cannot make a certificate: " + openssl::last_failure()};
}

bool add_field(X509& certificate, int field, const std::string& text) {
  return X509_NAME_add_entry_by_NID(X509_get_subject_name(&certificate), field, MBSTRING_UTF8,
                                    reinterpret_cast<const unsigned char*>(text.data()),
                                    static_cast<int>(text.size()), -1, 0) == 1;
}

Result<Holder> begin_certificate(const std::string& name, unsigned days) {
  Holder holder{Key(EVP_EC_gen("P-256")), Certificate(X509_new())};
  X509* const made = holder.certificate.get();
  const Owned<BIGNUM, BN_free> serial(BN_new());
  TACTUS_TRY(step(holder.key && X509_set_version(made, X509_VERSION_3) &&
                  BN_rand(serial.get(), kSerialBits, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) &&
                  BN_to_ASN1_INTEGER(serial.get(), X509_get_serialNumber(made)) &&
                  X509_gmtime_adj(X509_getm_notBefore(made), -kClockAllowanceSeconds) &&
                  X509_time_adj_ex(X509_getm_notAfter(made), static_cast<int>(days), 0, nullptr) &&
                  X509_set_pubkey(made, holder.key.get())));
  if (add_field(*made, NID_commonName, name)) return holder;
  ERR_clear_error();
  return invalid(fmt::format("the name {} is not from 1 to 64 characters of UTF-8", quote(name)));
}

using Extensions = std::vector<std::pair<int, std::string>>;

Result<void> sign(X509& certificate, const Holder& issuer, Extensions extensions) {
  X509V3_CTX context{};
  X509V3_set_ctx(&context, issuer.certificate.get(), &certificate, nullptr, nullptr, 0);
  TACTUS_TRY(
      step(X509_set_issuer_name(&certificate, X509_get_subject_name(issuer.certificate.get()))));
  extensions.emplace_back(NID_subject_key_identifier, "hash");
  for (const auto& [id, value] : extensions) {
    const Owned<X509_EXTENSION, X509_EXTENSION_free> extension(
        X509V3_EXT_conf_nid(nullptr, &context, id, value.c_str()));
    TACTUS_TRY(step(extension && X509_add_ext(&certificate, extension.get(), -1)));
  }
  return step(X509_sign(&certificate, issuer.key.get(), EVP_sha256()) > 0);
}

Result<std::string> alternative_names(const std::vector<std::string>& hosts) {
  const auto fits_a_name = [](unsigned char letter) {
    return std::isalnum(letter) != 0 || letter == '.' || letter == '-' || letter == '_';
  };
  std::string names;
  for (const std::string& host : hosts) {
    const bool is_ip =
        Owned<ASN1_STRING, ASN1_STRING_free>(a2i_IPADDRESS(host.c_str())) != nullptr &&
        host.find_first_not_of("0123456789abcdefABCDEF.:") == std::string::npos;
    if (!is_ip && (host.empty() || !std::ranges::all_of(host, fits_a_name))) {
      return invalid(quote(host) + " is not a host's name or IP address; give it with no port");
    }
    names += fmt::format("{}{}:{}", names.empty() ? "" : ",", is_ip ? "IP" : "DNS", host);
  }
  return names;
}

// Only a daemon's certificate can be a server's, so no client can pose as one.
Result<Extensions> extensions_for(const CredentialRequest& request) {
  const bool daemon = request.role == Privilege::kDaemon;
  if (daemon == request.hosts.empty()) {
    return invalid(daemon ? "a daemon's credentials need the host that it runs on"
                          : "only a daemon's credentials name hosts");
  }
  Extensions extensions{{NID_basic_constraints, "critical,CA:FALSE"},
                        {NID_key_usage, "critical,digitalSignature"},
                        {NID_ext_key_usage, daemon ? "clientAuth,serverAuth" : "clientAuth"},
                        {NID_authority_key_identifier, "keyid"}};
  TACTUS_TRY_ASSIGN(std::string names, alternative_names(request.hosts));
  if (daemon) extensions.emplace_back(NID_subject_alt_name, std::move(names));
  return extensions;
}

}  // namespace

Result<std::string> make_authority() {
  // Two authorities that are trusted together must differ in name.
  const std::string name = fmt::format("Tactus authority {:08x}", std::random_device()());
  TACTUS_TRY_ASSIGN(const Holder authority, begin_certificate(name, kAuthorityDays));
  TACTUS_TRY(sign(*authority.certificate, authority,
                  {{NID_basic_constraints, "critical,CA:TRUE,pathlen:0"},
                   {NID_key_usage, "critical,keyCertSign"}}));
  return openssl::to_pem(*authority.key) + openssl::to_pem(*authority.certificate);
}

Result<std::string> issue_credentials(std::string_view authority,
                                      const CredentialRequest& request) {
  TACTUS_TRY_ASSIGN(std::vector<Certificate> certificates, openssl::read_certificates(authority));
  std::string trusted;
  for (const Certificate& one : certificates) trusted += openssl::to_pem(*one);
  const Holder issuer{openssl::read_key(authority),
                      certificates.empty() ? nullptr : std::move(certificates.front())};
  if (!issuer.key || !issuer.certificate || !openssl::facts_of(*issuer.certificate).is_authority ||
      X509_check_private_key(issuer.certificate.get(), issuer.key.get()) != 1) {
    return invalid("the authority's file must hold its key and certificate, as authority.pem does");
  }
  if (openssl::facts_of(*issuer.certificate).has_expired()) {
    return invalid("the authority has expired; make a new one");
  }
  TACTUS_TRY_ASSIGN(Extensions extensions, extensions_for(request));
  TACTUS_TRY_ASSIGN(const Holder holder, begin_certificate(request.name, request.days));
  X509& made = *holder.certificate;
  const ASN1_TIME* const last = X509_get0_notAfter(issuer.certificate.get());
  if (ASN1_TIME_compare(X509_get0_notAfter(&made), last) > 0) X509_set1_notAfter(&made, last);
  TACTUS_TRY(step(add_field(made, NID_organizationalUnitName,
                            fmt::format("{}{}", openssl::kRolePrefix, name_of(request.role)))));
  TACTUS_TRY(sign(made, issuer, std::move(extensions)));
  return openssl::to_pem(*holder.key) + openssl::to_pem(made) + trusted;
}

}  // namespace tactus
