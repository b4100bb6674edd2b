// Command lines. A facade over CLI11, which is slow to compile and so is kept in one file.
//
//   Flags flags("tactus-bench", "Runs workloads against a cluster");
//   Command tpcc = flags.subcommand("tpcc", "TPC-C");
//   tpcc.option("--warehouses", warehouses, "How many to load", 1, 10000);
//   if (const std::optional<int> status = flags.parse(argc, argv)) return *status;
//   if (tpcc.chosen()) ...
#pragma once

#include <algorithm>
#include <concepts>
#include <cstdint>
#include <functional>
#include <limits>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <vector>

#include "common/clock.h"
#include "common/config/units.h"
#include "tactus/result.h"

namespace CLI {
class App;
class Option;
}  // namespace CLI

namespace tactus {

inline constexpr int kExitDone = 0;
inline constexpr int kExitFailed = 1;
inline constexpr int kExitUsage = 2;

// A handle on one option or positional argument, valid as long as its Flags.
class Option {
 public:
  explicit Option(CLI::Option* option) : option_(option) {}

  Option required() const;
  Option value_name(const std::string& name) const;       // For --help: "DIR", "HOST:PORT".
  Option shown_default(const std::string& value) const;   // For --help; empty shows none.
  Option environment(const std::string& variable) const;  // Read when the option is absent.

  // After parsing: whether the user gave it.
  bool given() const;

 private:
  CLI::Option* option_;
};

// A handle on the program or one of its subcommands, valid as long as its Flags.
//
// `names` is "--long", "-s,--long", or a bare word such as "FILE" for a positional argument. What a
// target holds when it is declared is its default; it must outlive parse(). A command's options may
// also follow the names of its subcommands.
class Command {
 public:
  using Parser = std::function<Result<void>(const std::string& text)>;

  // A command that has subcommands requires exactly one.
  Command subcommand(const std::string& name, const std::string& help) const;

  // Text that ends this command's --help.
  void footer(const std::string& text) const;

  Option flag(const std::string& names, bool& target, const std::string& help) const;
  Option flag(const std::string& names, std::function<void()> given, const std::string& help) const;
  Option option(const std::string& names, std::string& target, const std::string& help) const;

  // A repeated option, with one value each time; or all the remaining positional arguments.
  Option option(const std::string& names, std::vector<std::string>& target,
                const std::string& help) const;

  template <std::integral T>
  Option option(const std::string& names, T& target, const std::string& help,
                std::type_identity_t<T> least = std::numeric_limits<T>::min(),
                std::type_identity_t<T> most = std::numeric_limits<T>::max()) const {
    constexpr uint64_t kHighest = std::numeric_limits<int64_t>::max();
    const auto top = static_cast<int64_t>(std::min(static_cast<uint64_t>(most), kHighest));
    const auto parse = [&target, least, top](const std::string& text) -> Result<void> {
      TACTUS_TRY_ASSIGN(const int64_t value, parse_integer(text, least, top));
      target = static_cast<T>(value);
      return {};
    };
    return custom(names, parse, help).value_name("N").shown_default(std::to_string(target));
  }

  Option option(const std::string& names, double& target, const std::string& help, double least = 0,
                double most = std::numeric_limits<double>::max()) const;

  // Takes "250ms", "2min" and so on, or a bare number of seconds. Must be above zero.
  Option option(const std::string& names, Duration& target, const std::string& help) const;

  Option choice(const std::string& names, std::string& target, std::vector<std::string> choices,
                const std::string& help) const;

  // An option of any other type. An error from `parse` is wrong usage.
  Option custom(const std::string& names, Parser parse, const std::string& help) const;

  // After parsing: whether the user named this subcommand.
  bool chosen() const;

 protected:
  explicit Command(CLI::App* app) : app_(app) {}

  CLI::App* app_;
};

// A program's command line, with --help and --version.
class Flags final : public Command {
 public:
  Flags(const std::string& program, const std::string& help);
  ~Flags();
  Flags(const Flags&) = delete;
  Flags& operator=(const Flags&) = delete;

  // Returns nothing if the program should go on. Otherwise prints the help, the version or the
  // mistake, and returns the exit status.
  std::optional<int> parse(int argc, const char* const* argv);

  // usage_error() and failure() print "PROGRAM: message" on standard error, and return the exit
  // status.
  int usage_error(std::string_view message) const;
  int failure(const Error& error) const;
};

}  // namespace tactus
