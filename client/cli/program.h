// The command line of `tactus`: its subcommands, and what they have in common.
#pragma once

#include <functional>
#include <memory>
#include <string>
#include <utility>
#include <vector>

#include "common/config/flags.h"
#include "tactus/client.h"

namespace tactus::cli {

class Program {
 public:
  using Action = std::function<int()>;  // Returns the exit status.

  Program();

  Flags& flags() { return flags_; }
  bool json() const { return json_; }
  const std::string& dir() const { return dir_; }

  // A place for the values of a subcommand's options, which lasts as long as the program.
  template <typename T>
  T& make() {
    auto made = std::make_shared<T>();
    values_.push_back(made);
    return *made;
  }

  // Runs the action if the user chooses the command.
  void on(Command command, Action action) { actions_.emplace_back(command, std::move(action)); }

  // As on(), with a client, and with the options that name its cluster.
  void on_cluster(Command command, std::function<int(Client&)> action);

  Option add_dir(Command command, const std::string& help);
  void add_json(Command command);

  // Prints the result on standard output, or else the error, and returns the exit status.
  int report(const Result<std::string>& result) const;

  int run(int argc, const char* const* argv);

 private:
  void add_cluster_options(Command command);
  Result<Client> connect() const;

  Flags flags_;
  std::string cluster_;
  std::string dir_;
  std::optional<std::string> credentials_;
  Duration timeout_ = ClientOptions().timeout;
  bool json_ = false;
  std::vector<std::shared_ptr<void>> values_;
  std::vector<std::pair<Command, Action>> actions_;
};

}  // namespace tactus::cli
