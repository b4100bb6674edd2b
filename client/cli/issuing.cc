#include "client/cli/issuing.h"

#include <algorithm>
#include <filesystem>

#include "client/cli/host.h"
#include "client/cli/words.h"
#include "common/config/suggest.h"
#include "common/config/text_file.h"
#include "common/config/units.h"
#include "common/rpc/credentials.h"

namespace tactus::cli {
namespace {

namespace fs = std::filesystem;

constexpr size_t kLongestName = 64;

bool is_taken(const fs::path& path) {
  std::error_code absent;
  return fs::exists(fs::symlink_status(path, absent));
}

Result<void> write_secret(const std::string& path, std::string_view text) {
  TACTUS_TRY_ASSIGN(AtomicFile file, AtomicFile::create(path, 0600));
  TACTUS_TRY(file.append(text));
  return file.publish();
}

void add_once(std::vector<std::string>& names, const std::string& name) {
  if (std::ranges::find(names, name) == names.end()) names.push_back(name);
}

void add_daemon(Machines& machines, const std::string& address, const std::string& http_address) {
  const Address main = parse_address(address).value();
  auto machine = std::ranges::find_if(machines, [&](const std::vector<std::string>& names) {
    return names.front() == main.host || (main.loopback() && Address{names.front()}.loopback());
  });
  if (machine == machines.end()) machine = machines.emplace(machines.end());
  add_once(*machine, main.host);
  if (main.loopback()) add_once(*machine, "localhost");
  if (!http_address.empty()) add_once(*machine, parse_address(http_address).value().host);
}

using Wanted = std::vector<std::pair<fs::path, CredentialRequest>>;

Wanted files_of_cluster(const fs::path& folder, const Machines& machines, unsigned days) {
  Wanted wanted;
  for (const Privilege role : {Privilege::kAdmin, Privilege::kReadWrite, Privilege::kReadOnly}) {
    const std::string name(name_of(role));
    wanted.push_back({folder / (name + ".pem"), {role, name, {}, days}});
  }
  for (const std::vector<std::string>& hosts : machines) {
    wanted.push_back({folder / daemon_credentials_file(hosts.front()),
                      {Privilege::kDaemon, hosts.front().substr(0, kLongestName), hosts, days}});
  }
  return wanted;
}

}  // namespace

Machines machines_of(const Settings& settings) {
  Machines machines;
  for (const CoordinatorSettings& one : settings.coordinators) {
    add_daemon(machines, one.address, one.http_address);
  }
  for (const NodeSettings& one : settings.nodes)
    add_daemon(machines, one.address, one.http_address);
  return machines;
}

std::string daemon_credentials_file(const std::string& host) { return "daemon-" + host + ".pem"; }

Result<std::string> init_credentials(const std::string& folder, const Machines& machines,
                                     unsigned days) {
  const fs::path authority_path = fs::path(folder) / "authority.pem";
  const bool fresh = !is_taken(authority_path);
  TACTUS_TRY_ASSIGN(const std::string authority,
                    fresh ? make_authority() : read_text_file(authority_path));
  std::vector<std::pair<fs::path, std::string>> files;  // All are made before any is written.
  if (fresh) files.emplace_back(authority_path, authority);
  if (const fs::path path = fs::path(folder) / "authority.crt"; fresh && !is_taken(path)) {
    files.emplace_back(path, authority.substr(authority.find("-----BEGIN CERTIFICATE")));
  }
  for (const auto& [path, request] : files_of_cluster(folder, machines, days)) {
    if (!is_taken(path)) {
      TACTUS_TRY_ASSIGN(std::string text, issue_credentials(authority, request));
      files.emplace_back(path, std::move(text));
    } else if (fresh) {
      return Error{ErrorCode::kIo,
                   fmt::format("{} exists, but {} does not; put the authority back, or use a new "
                               "folder",
                               path.string(), authority_path.string())};
    }
  }
  std::error_code failed;
  if (fs::create_directories(folder, failed)) fs::permissions(folder, fs::perms::owner_all, failed);
  if (failed) {
    return Error{ErrorCode::kIo,
                 fmt::format("cannot make the folder {}: {}", folder, failed.message())};
  }
  std::string report;
  for (const auto& [path, text] : files) {
    TACTUS_TRY(write_secret(path, text));
    report += fmt::format("Wrote {}\n", path.string());
  }
  if (files.empty()) return fmt::format("{} has all these credentials already.\n", folder);
  return report + "Give each host its own daemon file, and keep authority.pem off the hosts.\n";
}

Result<std::string> issue_to_file(const std::string& path, const std::string& authority_path,
                                  CredentialRequest request) {
  if (is_taken(path)) {
    return Error{ErrorCode::kIo, fmt::format("{} exists; delete it or choose another name", path)};
  }
  if (request.name.empty()) request.name = fs::path(path).stem().string().substr(0, kLongestName);
  TACTUS_TRY_ASSIGN(const std::string authority, read_text_file(authority_path));
  TACTUS_TRY_ASSIGN(const std::string text, issue_credentials(authority, request));
  TACTUS_TRY(write_secret(path, text));
  return show_credentials(path);
}

Result<std::string> show_credentials(const std::string& path) {
  TACTUS_TRY_ASSIGN(const CertificateFacts facts, inspect_credentials(path));
  const std::string_view other = facts.is_authority ? "authority" : "none";
  std::string text = fmt::format("name     {}\nrole     {}\n", printable(facts.name),
                                 facts.role ? name_of(*facts.role) : other);
  if (!facts.hosts.empty())
    text += fmt::format("hosts    {}\n", printable(join(facts.hosts, ", ")));
  return text + fmt::format("serial   {}\n{}  {}\n", facts.serial,
                            facts.has_expired() ? "expired" : "expires", format_utc(facts.expires));
}

}  // namespace tactus::cli
