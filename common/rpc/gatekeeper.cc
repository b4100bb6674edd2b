#include "common/rpc/gatekeeper.h"

#include <sys/stat.h>

#include <map>

#include "common/config/suggest.h"
#include "common/config/units.h"
#include "common/log.h"
#include "common/rpc/openssl.h"

namespace tactus {
namespace {

constexpr size_t kMostRemembered = 1024;

Error denied(std::string message) { return {ErrorCode::kPermissionDenied, std::move(message)}; }

Result<void> check_hosts(const Credentials& credentials, std::span<const std::string> addresses) {
  TACTUS_TRY_ASSIGN(const auto chain, openssl::read_certificates(credentials.chain));
  for (const std::string& address : addresses) {
    if (address.empty()) continue;
    TACTUS_TRY_ASSIGN(const Address parsed, parse_address(address));
    if (openssl::covers_host(*chain.front(), parsed.host)) continue;
    return denied(fmt::format("they are for {}, but this daemon listens on {}; use this host's own",
                              quote(join(credentials.facts.hosts, ", ")), parsed.host));
  }
  return {};
}

}  // namespace

Result<Gatekeeper> Gatekeeper::load(const std::string& path, std::span<const std::string> revoked,
                                    std::span<const std::string> addresses) {
  Gatekeeper gatekeeper;
  TACTUS_TRY_ASSIGN(gatekeeper.credentials_, load_credentials(path));
  if (gatekeeper.credentials_.empty()) return gatekeeper;
  for (const std::string& serial : revoked) gatekeeper.revoked_.insert(normal_serial(serial));

  const auto check = [&]() -> Result<void> {
    TACTUS_TRY_ASSIGN(const Privilege role, gatekeeper.judge(gatekeeper.credentials_.facts));
    if (role == Privilege::kDaemon) return check_hosts(gatekeeper.credentials_, addresses);
    return denied(
        fmt::format("their role is {}, and a daemon needs the role daemon", name_of(role)));
  };
  if (const Result<void> fit = check(); !fit.ok()) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("cannot use the credentials in {}: {}", path, fit.error().message)};
  }
  if (struct stat file{}; stat(path.c_str(), &file) == 0 && (file.st_mode & S_IROTH) != 0) {
    log_warning("every user may read {}, which holds a private key; run chmod o-r on it", path);
  }
  return gatekeeper;
}

Result<Privilege> Gatekeeper::admit(std::string_view certificate) const {
  if (credentials_.empty()) return Privilege::kDaemon;
  // Parsed certificates are cached: each unary call shows one, and parsing it takes longer than a
  // transaction.
  thread_local std::map<std::string, CertificateFacts, std::less<>> parsed;
  if (const auto known = parsed.find(certificate); known != parsed.end()) {
    return judge(known->second);
  }
  const auto read = openssl::read_certificates(certificate);
  if (!read.ok() || read->empty()) return denied("the caller showed no certificate");
  if (parsed.size() == kMostRemembered) parsed.clear();
  return judge(parsed.emplace(certificate, openssl::facts_of(*read->front())).first->second);
}

Result<Privilege> Gatekeeper::judge(const CertificateFacts& facts) const {
  if (revoked_.contains(facts.serial)) {
    return denied(
        fmt::format("the credentials of {} are in revoked_credentials", quote(facts.name)));
  }
  if (facts.has_expired()) {  // A connection can outlive its certificate.
    return denied(fmt::format("the credentials of {} expired at {}", quote(facts.name),
                              format_utc(facts.expires)));
  }
  if (facts.role) return *facts.role;
  return denied(fmt::format("the certificate of {} must name one role, such as OU={}read-write",
                            quote(facts.name), openssl::kRolePrefix));
}

}  // namespace tactus
