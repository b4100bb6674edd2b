// tactus credentials. Each returns text for standard output, and never replaces a file.
#pragma once

#include <string>
#include <vector>

#include "common/rpc/authority.h"
#include "common/settings.h"

namespace tactus::cli {

// The hosts on which the cluster's daemons serve gRPC or HTTP: for each machine, its names.
using Machines = std::vector<std::vector<std::string>>;
Machines machines_of(const Settings& settings);

// Fills the folder with whichever it lacks of authority.pem, a file for each client's role, and
// daemon-HOST.pem for each machine, by its first name. A new authority's certificate also goes in
// authority.crt.
Result<std::string> init_credentials(const std::string& folder, const Machines& machines,
                                     unsigned days);

std::string daemon_credentials_file(const std::string& host);

Result<std::string> issue_to_file(const std::string& path, const std::string& authority_path,
                                  CredentialRequest request);

Result<std::string> show_credentials(const std::string& path);

}  // namespace tactus::cli
