// tactus: the operator's and the developer's command.

#include <csignal>

#include "client/cli/backup.h"
#include "client/cli/cluster_folder.h"
#include "client/cli/doctor.h"
#include "client/cli/issuing.h"
#include "client/cli/output.h"
#include "client/cli/program.h"
#include "client/cli/recover.h"
#include "client/cli/resize.h"
#include "client/cli/shell.h"
#include "client/cli/top.h"
#include "client/cli/up.h"
#include "client/cli/waiting.h"
#include "client/cli/words.h"
#include "common/config/load.h"
#include "common/config/memory_limit.h"
#include "common/config/schema.h"
#include "common/config/suggest.h"

namespace tactus::cli {
namespace {

using Words = std::vector<std::string>;

constexpr Duration kDefaultWaitLimit = std::chrono::seconds(60);

void add_wait_limit(Command command, Duration& wait_limit) {
  wait_limit = kDefaultWaitLimit;
  command.option("--wait", wait_limit, "Give up after this long without progress");
}

Command::Parser into(std::optional<unsigned>& target, unsigned least, unsigned most) {
  return [&target, least, most](const std::string& text) -> Result<void> {
    TACTUS_TRY_ASSIGN(target, parse_integer(text, least, most));
    return {};
  };
}

Command::Parser into_setting(Words& assignments, const std::string& key) {
  return [&assignments, key](const std::string& text) -> Result<void> {
    ClusterSettings trial;
    const auto assigned = assign_setting(trial, assignments.emplace_back(key + "=" + text));
    if (assigned.ok()) return {};
    Error error = assigned.error();
    const std::string named = key + ": ";  // The flag's name will be printed in its place.
    if (error.message.starts_with(named)) error.message.erase(0, named.size());
    return error;
  };
}

void add_up_and_down(Program& program) {
  const Command up = program.flags().subcommand("up", "Start a cluster on this host");
  auto& request = program.make<UpRequest>();
  auto& settings = program.make<Words>();
  program.add_dir(up, "Its settings, data and logs").required();
  up.custom("--nodes", into(request.nodes, 1, kMaxLocalNodes), "How many nodes")
      .value_name("N")
      .shown_default(std::to_string(kDefaultNodes));
  const auto shorthand = [&](const std::string& key, const char* shape, const char* usual,
                             const char* help) {
    up.custom("--" + key, into_setting(request.assignments, key), help)
        .value_name(shape)
        .shown_default(usual);
  };
  shorthand("replicas", "N", "2", "Copies of each partition, counting all; 1 for one node");
  shorthand("workers", "N", "1", "Worker threads in each node");
  shorthand("protocol", "NAME", "pt-occ", "pt-occ, lt-occ, drtm, 2pl or to");
  shorthand("fabric", "NAME", "shm", "shm, tcp or rdma");
  up.custom("--port", into(request.port, 1, UINT16_MAX), "The first of at most 50 ports")
      .value_name("N")
      .shown_default(std::to_string(kDefaultPort));
  up.option("--set", settings, "Any setting of cluster.toml; may be repeated")
      .value_name("KEY=VALUE");
  up.flag("--secure", request.secure, "Require TLS, with credentials made in DIR/credentials");
  add_wait_limit(up, request.wait_limit);
  up.footer(
      "If DIR holds a cluster already, this starts whichever of its daemons are not running.");
  program.on(up, [&] {
    request.dir = program.dir();
    request.assignments.insert(request.assignments.end(), settings.begin(), settings.end());
    const Result<std::string> result = bring_up(request);
    const bool misused = !result.ok() && result.error().code == ErrorCode::kInvalidArgument;
    return misused ? program.flags().usage_error(result.error().message) : program.report(result);
  });

  const Command down = program.flags().subcommand("down", "Stop it; the data stays");
  program.add_dir(down, "The folder given to 'tactus up'").required();
  program.on(down, [&] { return program.report(bring_down(program.dir())); });
}

// Runs one line of the shell. Its words come as they are, with no escapes.
int run_words(Program& program, Client& client, const Words& words) {
  std::optional<DelayNotice> notice(client);
  const Result<Answer> reply = Interpreter(client).run(words);
  notice.reset();
  if (reply.ok()) return program.report(program.json() ? as_json(reply) : as_text(*reply));
  if (program.json()) program.report(as_json(reply));
  const Error& error = reply.error();
  return program.flags().failure(
      {error.code, fmt::format("{}: {}", name_of(error.code), printable(error.message))});
}

// Declares a subcommand that runs one line of the shell: `verb`, then the required arguments.
// Returns a list to which the subcommand's other options add words for the end of that line.
Words& add_one_liner(Program& program, Command command, Words verb,
                     const std::vector<std::pair<const char*, const char*>>& arguments) {
  auto& words = program.make<Words>() = std::move(verb);
  auto& extra = program.make<Words>();
  words.reserve(words.size() + arguments.size());
  for (const auto& [name, help] : arguments) {
    command.option(name, words.emplace_back(), help).required();
  }
  program.add_json(command);
  program.on_cluster(command, [&](Client& client) {
    words.insert(words.end(), extra.begin(), extra.end());
    return run_words(program, client, words);
  });
  return extra;
}

// Returns a parser that checks a whole number, and appends `before` and the number to `words`.
Command::Parser number_after(Words before, Words& words, int64_t least, int64_t most) {
  return [before = std::move(before), &words, least, most](const auto& text) -> Result<void> {
    TACTUS_TRY_ASSIGN(const int64_t number, parse_integer(text, least, most));
    words.insert(words.end(), before.begin(), before.end());
    words.push_back(std::to_string(number));
    return {};
  };
}

void add_table_commands(Program& program) {
  const Command table =
      program.flags().subcommand("table", "Create, drop, list and measure tables");
  const Command create = table.subcommand("create", "Create a table");
  Words& options = add_one_liner(program, create, {"table", "create"}, {{"NAME", "Its name"}});
  const auto take_index = [&options](const std::string& kind) -> Result<void> {
    TACTUS_TRY(parse_choice(kind, Words{"btree", "hash"}));
    options.insert(options.end(), {"--index", kind});
    return {};
  };
  create.custom("--index", take_index, "A hash table is faster, but cannot be scanned")
      .value_name("btree|hash")
      .shown_default("btree");
  create
      .custom("--prefix-bytes", number_after({"--prefix-bytes"}, options, 1, kMaxKeyBytes),
              "Keep together the rows whose keys share this many leading bytes")
      .value_name("N");
  create.flag(
      "--everywhere", [&options] { options.emplace_back("--everywhere"); },
      "Copy it to every node: for small tables that are mostly read");
  add_one_liner(program, table.subcommand("drop", "Drop a table and its rows"), {"table", "drop"},
                {{"NAME", "Its name"}});
  add_one_liner(program, table.subcommand("list", "List the tables"), {"table", "list"}, {});
  add_one_liner(program,
                table.subcommand("stats", "Count each table's rows and bytes, in one copy"),
                {"table", "stats"}, {});
}

void add_procedure_commands(Program& program) {
  const Command procedure =
      program.flags().subcommand("procedure", "List, disable and enable stored procedures");
  add_one_liner(program, procedure.subcommand("list", "List the plugins' procedures and jobs"),
                {"procedure", "list"}, {});
  add_one_liner(program, procedure.subcommand("disable", "Make its calls fail, on every node"),
                {"procedure", "disable"}, {{"NAME", "Its name"}});
  add_one_liner(program, procedure.subcommand("enable", "Let a disabled procedure run again"),
                {"procedure", "enable"}, {{"NAME", "Its name"}});
}

void add_row_commands(Program& program) {
  const std::pair table{"TABLE", "The table's name"};
  const std::pair key{"KEY", "The row's key"};
  const auto command = [&](const char* name, const char* help) {
    const Command made = program.flags().subcommand(name, help);
    made.footer("Put -- before the arguments if one of them begins with a hyphen.");
    return made;
  };
  add_one_liner(program, command("get", "Read a row"), {"get"}, {table, key});
  add_one_liner(program, command("put", "Write a row"), {"put"},
                {table, key, {"VALUE", "Its new value"}});
  add_one_liner(program, command("delete", "Delete a row"), {"delete"}, {table, key});
  add_one_liner(program, command("add", "Add to a decimal integer; absent counts as 0"), {"add"},
                {table, key, {"N", "The amount, which may be negative"}});

  const Command scan = command("scan", "Read the rows with FROM <= key < TO");
  Words& limit = add_one_liner(program, scan, {"scan"},
                               {table,
                                {"FROM", "The lowest key; '' for no bound"},
                                {"TO", "The key to stop at; '' for no bound"}});
  scan.custom("LIMIT", number_after({}, limit, 0, INT64_MAX), "At most this many rows");

  const Command call = command("call", "Run a stored procedure");
  call.option("ARG", add_one_liner(program, call, {"call"}, {{"PROCEDURE", "Its name"}}),
              "Its arguments");
}

void add_shell(Program& program) {
  const Command shell = program.flags().subcommand("shell", "Run commands, one a line");
  shell.footer("Type help in the shell for its commands.");
  program.add_json(shell);
  program.on_cluster(shell, [&](Client& client) {
    const Result<void> ended = run_shell(client, program.json());
    return ended.ok() ? kExitDone : program.flags().failure(ended.error());
  });
}

void add_node_commands(Program& program) {
  const Command node = program.flags().subcommand("node", "Grow or shrink the cluster");
  auto& request = program.make<ResizeRequest>();

  const Command add = node.subcommand("add", "Add a node, and move partitions to it");
  add.option("ID", request.node, "The node's number", 1, kMaxNodeId).shown_default("");
  add.option("--zone", request.zone, "With --dir: the new node's zone").value_name("NAME");
  add_wait_limit(add, request.wait_limit);
  add.footer("With --dir this also writes the [[node]] and starts it, and ID may be left out.");
  program.on_cluster(add, [&](Client& client) {
    request.dir = program.dir();
    if (!request.zone.empty() && request.dir.empty())
      return program.flags().usage_error("--zone needs --dir; otherwise set it in the [[node]]");
    if (request.node != 0 || !request.dir.empty()) return program.report(add_node(client, request));
    return program.flags().usage_error("'node add' needs the node's ID, or --dir to make a node");
  });

  const Command remove = node.subcommand("remove", "Move a node's partitions away, and forget it");
  remove.option("ID", request.node, "The node's number", 1, kMaxNodeId).required();
  remove.flag("--accept-loss", request.accept_loss,
              "If it is gone with the last copy of some partitions, serve those empty");
  add_wait_limit(remove, request.wait_limit);
  remove.footer("With --dir this also takes the [[node]] out of cluster.toml.");
  program.on_cluster(remove, [&](Client& client) {
    request.dir = program.dir();
    return program.report(remove_node(client, request));
  });
}

void add_recover(Program& program) {
  auto& request = program.make<RecoverRequest>();
  const Command command = program.flags().subcommand(
      "recover", "Rebuild a lost coordinator's record from the nodes' folders");
  command.option("--config", request.config, "The cluster.toml").value_name("FILE");
  program.add_dir(command, "In place of --config: the folder given to 'tactus up'");
  command.flag("--accept-loss", request.accept_loss,
               "Go on although nodes that are gone may have had later commits");
  add_wait_limit(command, request.wait_limit);
  command.footer("It wipes nothing. Run it as the user who runs the coordinator.");
  program.on(command, [&] {
    request.dir = program.dir();
    if (request.dir.empty() != request.config.empty()) return program.report(recover(request));
    return program.flags().usage_error("'recover' needs either --config or --dir");
  });
}

void add_backup_commands(Program& program) {
  auto& file = program.make<std::string>();
  const Command backup = program.flags().subcommand("backup", "Save one committed epoch, online");
  backup.option("FILE", file, "Replaced only once the backup is whole").required();
  program.on_cluster(backup, [&](Client& client) { return program.report(back_up(client, file)); });

  auto& only_check = program.make<bool>();
  const Command load = program.flags().subcommand("restore", "Load a backup into an empty cluster");
  load.option("FILE", file, "Written by 'tactus backup'").required();
  load.flag("--check", only_check, "Only check that the file is intact");
  program.on_cluster(load, [&](Client& client) {
    return program.report(only_check ? check_backup(file) : restore(client, file));
  });
}

// Returns a comment, so that what `config check` prints is still a settings file.
std::string explain_automatic_limit(const Settings& settings) {
  if (settings.cluster.memory_limit != 0) return "";
  const unsigned nodes = nodes_on_this_host(settings);
  return fmt::format("\n# With {} node(s) on this host, memory_limit = \"auto\" is {}.\n", nodes,
                     format_size(memory_limit_in_force(settings, read_host_memory(), nodes)));
}

void add_config_check(Program& program) {
  auto& file = program.make<std::string>();
  const Command check = program.flags()
                            .subcommand("config", "Check a cluster.toml")
                            .subcommand("check", "Print the settings in force, or the mistake");
  check.option("FILE", file, "The cluster.toml");
  program.add_dir(check, "In place of FILE: the folder given to 'tactus up'");
  program.on(check, [&] {
    if (file.empty() == program.dir().empty()) {
      return program.flags().usage_error("'config check' needs either a FILE or --dir");
    }
    if (file.empty()) file = program.dir() + "/cluster.toml";
    const Result<Settings> settings = load_settings(file);
    if (!settings.ok()) return program.flags().failure(settings.error());
    return program.report(format_settings(*settings) + explain_automatic_limit(*settings));
  });
}

void add_credentials_init(Program& program, Command credentials) {
  const Command init =
      credentials.subcommand("init", "Make an authority, and credentials for each role and host");
  auto& folder = program.make<std::string>();
  auto& config = program.make<std::string>();
  auto& hosts = program.make<Words>();
  auto& days = program.make<unsigned>() = kDefaultCredentialDays;
  init.option("FOLDER", folder, "Files that it has already are kept").required();
  init.option("--config", config, "Take the hosts from this cluster.toml").value_name("FILE");
  init.option("--host", hosts, "A host's name or address; may be repeated").value_name("HOST");
  init.option("--days", days, "How long they last", 1, kAuthorityDays);
  program.on(init, [&] {
    Machines machines;
    if (!config.empty()) {
      const Result<Settings> settings = load_settings(config);
      if (!settings.ok()) return program.flags().failure(settings.error());
      machines = machines_of(*settings);
    }
    for (const std::string& host : hosts) machines.push_back({host});
    if (!machines.empty()) return program.report(init_credentials(folder, machines, days));
    return program.flags().usage_error("'credentials init' needs --config or --host");
  });
}

void add_credentials_commands(Program& program) {
  const Command credentials =
      program.flags().subcommand("credentials", "Make and inspect the files that secure a cluster");
  add_credentials_init(program, credentials);

  auto& file = program.make<std::string>();
  auto& authority = program.make<std::string>();
  auto& request = program.make<CredentialRequest>();
  const auto take_role = [&request](const std::string& name) -> Result<void> {
    TACTUS_TRY_ASSIGN(const size_t place,
                      parse_choice(name, Words(kRoleNames.begin(), kRoleNames.end())));
    request.role = static_cast<Privilege>(place);
    return {};
  };
  const Command issue = credentials.subcommand("issue", "Make credentials for one user or host");
  issue.option("FILE", file, "The new file").required();
  issue.option("--authority", authority, "The cluster's authority.pem")
      .value_name("FILE")
      .required();
  issue.custom("--role", take_role, "read-only, read-write, admin or daemon")
      .value_name("ROLE")
      .required();
  issue.option("--name", request.name, "Whose they are; otherwise the file's name");
  issue.option("--host", request.hosts, "For a daemon: its host; may be repeated")
      .value_name("HOST");
  issue.option("--days", request.days, "How long they last", 1, kAuthorityDays);
  program.on(issue, [&] { return program.report(issue_to_file(file, authority, request)); });

  const Command show =
      credentials.subcommand("show", "Print a file's role, serial number and expiry");
  show.option("FILE", file, "The credentials").required();
  program.on(show, [&] { return program.report(show_credentials(file)); });
}

void add_doctor(Program& program) {
  auto& config = program.make<std::string>();
  auto& node = program.make<unsigned>();
  const Command doctor =
      program.flags().subcommand("doctor", "Say whether this host can run a node");
  doctor.option("--config", config, "Judge it for this cluster.toml").value_name("FILE");
  program.add_dir(doctor, "In place of --config: the folder given to 'tactus up'");
  doctor.option("--id", node, "Judge it for this [[node]] alone", 1, kMaxNodeId).shown_default("");
  doctor.footer("With neither, it is judged for one default node with its data in this folder.");
  program.on(doctor, [&] {
    if (config.empty() && !program.dir().empty()) config = program.dir() + "/cluster.toml";
    const Result<DoctorRequest> request = plan_examination(config, node);
    if (!request.ok()) return program.flags().failure(request.error());
    const std::vector<Finding> findings = examine_host(*request);
    const int printed = program.report(format_findings(findings));
    return is_fit(findings) ? printed : kExitFailed;
  });
}

}  // namespace
}  // namespace tactus::cli

int main(int argc, char** argv) {
  using namespace tactus::cli;
  std::signal(SIGXFSZ, SIG_IGN);  // A write past the limit then fails like one to a full disk.
  Program program;
  add_up_and_down(program);
  add_one_liner(program, program.flags().subcommand("status", "Show the cluster's health"),
                {"status"}, {});
  add_top(program);
  add_table_commands(program);
  add_shell(program);
  add_row_commands(program);
  add_procedure_commands(program);
  add_node_commands(program);
  add_recover(program);
  add_backup_commands(program);
  add_config_check(program);
  add_credentials_commands(program);
  add_doctor(program);
  return program.run(argc, argv);
}
