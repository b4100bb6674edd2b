#include "client/cli/program.h"

#include <unistd.h>

#include <cerrno>
#include <cstdlib>

#include "client/cli/cluster_folder.h"
#include "client/cli/output.h"
#include "common/config/load.h"

namespace tactus::cli {

Program::Program() : flags_("tactus", "Runs and uses a Tactus cluster.") {
  add_cluster_options(flags_);
  add_json(flags_);
}

void Program::add_cluster_options(Command command) {
  const auto take_cluster = [this](const std::string& addresses) -> Result<void> {
    for (size_t start = 0, end = 0; end != std::string::npos; start = end + 1) {
      end = addresses.find(',', start);
      TACTUS_TRY(parse_address(trim(std::string_view(addresses).substr(start, end - start))));
    }
    cluster_ = addresses;
    return {};
  };
  command
      .custom("--cluster", take_cluster,
              "The coordinators; otherwise $TACTUS_CLUSTER, or 127.0.0.1:7450")
      .value_name("HOST:PORT[,...]");
  add_dir(command, "In place of --cluster: the folder given to 'tactus up'");
  const auto take_credentials = [this](const std::string& path) -> Result<void> {
    credentials_ = path;
    return {};
  };
  command
      .custom("--credentials", take_credentials,
              "For a secured cluster; otherwise $TACTUS_CREDENTIALS, or those of --dir")
      .value_name("FILE");
  command.option("--timeout", timeout_, "The deadline of each request");
}

Option Program::add_dir(Command command, const std::string& help) {
  const auto take_dir = [this](const std::string& dir) -> Result<void> {
    if (dir.empty()) return Error{ErrorCode::kInvalidArgument, "the folder's name is empty"};
    dir_ = dir;
    return {};
  };
  return command.custom("--dir", take_dir, help).value_name("DIR");
}

void Program::add_json(Command command) {
  command.flag("--json", json_, "Reply with one line of JSON");
}

void Program::on_cluster(Command command, std::function<int(Client&)> action) {
  add_cluster_options(command);
  on(command, [this, action = std::move(action)] {
    if (!dir_.empty() && !cluster_.empty()) {
      return flags_.usage_error("--cluster and --dir both name a cluster; give only one");
    }
    Result<Client> client = connect();
    if (client.ok()) return action(*client);
    if (json_) report(as_json(client.error()));
    return flags_.failure(client.error());
  });
}

Result<Client> Program::connect() const {
  ClientOptions options{.cluster = cluster_, .timeout = timeout_, .credentials = credentials_};
  if (!dir_.empty()) {
    const std::string config = dir_ + "/cluster.toml";
    if (access(config.c_str(), F_OK) != 0 && errno == ENOENT) return no_cluster_in(dir_);
    TACTUS_TRY_ASSIGN(const Settings settings, load_settings(config));
    options.cluster = cluster_address(settings);
    const std::string& own = settings.cluster.credentials;
    const char* const variable = std::getenv("TACTUS_CREDENTIALS");
    if (!credentials_ && (own.empty() || variable == nullptr || *variable == '\0')) {
      options.credentials = own;
    }
  }
  return Client::connect(options);
}

int Program::report(const Result<std::string>& result) const {
  const Result<void> written = result.ok() ? write_output(*result) : result.error();
  return written.ok() ? kExitDone : flags_.failure(written.error());
}

int Program::run(int argc, const char* const* argv) {
  if (const std::optional<int> status = flags_.parse(argc, argv)) return *status;
  for (const auto& [command, action] : actions_) {
    if (command.chosen()) return action();
  }
  invariant_broken("every subcommand has an action", __FILE__, __LINE__);
}

}  // namespace tactus::cli
