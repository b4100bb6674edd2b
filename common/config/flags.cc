#include "common/config/flags.h"

#include <fmt/core.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <cstdio>

#include "common/config/suggest.h"
#include "common/log.h"

namespace tactus {
namespace {

// CLI11 splits "[a,b]" into a list and gives meanings to "++", "%%" and "{}". Users' keys and
// values must arrive as typed, so such words pass through it behind this mark.
constexpr char kLiteralMark = '\x1f';

std::string protect(const std::string& word) {
  const bool special = word.starts_with('[') || word.starts_with(kLiteralMark) || word == "++" ||
                       word == "%%" || word == "{}";
  return special ? kLiteralMark + word : word;
}

// Applies protect() to the arguments. Every word after "--" gets the mark, because CLI11 would give
// some of them to the parent command.
std::vector<std::string> protect_all(int argc, const char* const* argv) {
  std::vector<std::string> words;
  bool literal = false;
  for (int i = 1; i < argc; ++i) {
    const std::string word = argv[i];
    if (!literal && word == "--") {
      literal = true;
    } else {
      words.push_back(literal ? kLiteralMark + word : protect(word));
    }
  }
  return words;
}

std::string unprotect(const std::string& word) {
  return word.starts_with(kLiteralMark) ? word.substr(1) : word;
}

const CLI::App* deepest_chosen(const CLI::App* app, std::string& path) {
  const std::vector<CLI::App*> chosen = app->get_subcommands();
  if (chosen.empty()) return app;
  path += " " + chosen.front()->get_name();
  return deepest_chosen(chosen.front(), path);
}

std::vector<std::string> subcommand_names(const CLI::App& app) {
  std::vector<std::string> names;
  for (const CLI::App* command : app.get_subcommands(nullptr)) names.push_back(command->get_name());
  return names;
}

// Describes the first word that no option or subcommand took. CLI11's own message names what is
// missing as a result, which helps less.
std::optional<std::string> describe_stray_word(const CLI::App& program, const CLI::App& command) {
  const std::vector<std::string> strays = program.remaining(true);
  if (strays.empty()) return std::nullopt;
  const std::string word = unprotect(strays.front());
  if (strays.front().starts_with('-')) {
    std::vector<std::string> known;
    for (const CLI::App* app = &command; app != nullptr; app = app->get_parent()) {
      for (const CLI::Option* option : app->get_options()) known.push_back(option->get_name());
    }
    const std::string name = word.substr(0, word.find('='));
    return fmt::format("unknown option {}{}", quote(name), did_you_mean(name, known));
  }
  const std::vector<std::string> commands = subcommand_names(command);
  if (commands.empty()) return fmt::format("unexpected argument {}", quote(word));
  return fmt::format("unknown command {}{}", quote(word), did_you_mean(word, commands));
}

}  // namespace

Option Option::required() const { return Option(option_->required()->default_str("")); }
Option Option::value_name(const std::string& name) const {
  return Option(option_->type_name(option_->nonpositional() ? name : ""));
}
Option Option::shown_default(const std::string& value) const {
  return Option(option_->default_str(value));
}
Option Option::environment(const std::string& variable) const {
  return Option(option_->envname(variable));
}
bool Option::given() const { return option_->count() > 0; }

Command Command::subcommand(const std::string& name, const std::string& help) const {
  app_->require_subcommand(0, 1);
  return Command(app_->add_subcommand(name, help)->fallthrough()->footer(""));
}

void Command::footer(const std::string& text) const { app_->footer(text); }

Option Command::flag(const std::string& names, bool& target, const std::string& help) const {
  return flag(names, [&target] { target = true; }, help);
}

Option Command::flag(const std::string& names, std::function<void()> given,
                     const std::string& help) const {
  return Option(app_->add_flag_callback(names, std::move(given), help));
}

Option Command::custom(const std::string& names, Parser parse, const std::string& help) const {
  const CLI::callback_t take = [names, parse = std::move(parse)](const CLI::results_t& words) {
    for (const std::string& word : words) {
      const Result<void> parsed = parse(unprotect(word));
      if (!parsed.ok()) throw CLI::ValidationError(names, parsed.error().message);
    }
    return true;
  };
  return Option(app_->add_option(names, take, help)).value_name("TEXT");
}

Option Command::option(const std::string& names, std::string& target,
                       const std::string& help) const {
  const auto parse = [&target](const std::string& text) {
    target = text;
    return Result<void>();
  };
  return custom(names, parse, help).shown_default(target);
}

Option Command::option(const std::string& names, std::vector<std::string>& target,
                       const std::string& help) const {
  const CLI::callback_t take = [&target](const CLI::results_t& words) {
    target.clear();
    for (const std::string& word : words) target.push_back(unprotect(word));
    return true;
  };
  CLI::Option* option = app_->add_option(names, take, help)->take_all();
  if (option->get_positional()) option->expected(1, -1)->allow_extra_args();
  return Option(option).value_name("TEXT");
}

Option Command::option(const std::string& names, double& target, const std::string& help,
                       double least, double most) const {
  const auto parse = [&target, least, most](const std::string& text) -> Result<void> {
    TACTUS_TRY_ASSIGN(target, parse_number(text, least, most));
    return {};
  };
  return custom(names, parse, help).value_name("NUMBER").shown_default(fmt::format("{}", target));
}

Option Command::option(const std::string& names, Duration& target, const std::string& help) const {
  const auto parse = [&target](const std::string& text) -> Result<void> {
    const bool bare = !text.empty() && text.find_first_not_of("0123456789.") == std::string::npos;
    TACTUS_TRY_ASSIGN(target, parse_duration(bare ? text + "s" : text));
    if (target > Duration::zero()) return {};
    return Error{ErrorCode::kInvalidArgument, "the duration must be above zero"};
  };
  return custom(names, parse, help).value_name("DURATION").shown_default(format_duration(target));
}

Option Command::choice(const std::string& names, std::string& target,
                       std::vector<std::string> choices, const std::string& help) const {
  const std::string shown = join(choices, "|");
  auto parse = [&target, choices = std::move(choices)](const std::string& text) -> Result<void> {
    TACTUS_TRY(parse_choice(text, choices));
    target = text;
    return {};
  };
  return custom(names, std::move(parse), help).value_name(shown).shown_default(target);
}

bool Command::chosen() const { return app_->parsed(); }

Flags::Flags(const std::string& program, const std::string& help)
    : Command(new CLI::App(help, program)) {
  app_->set_help_flag("-h,--help", "Print this help");
  app_->set_version_flag("--version", program + " " TACTUS_VERSION, "Print the version");
}

Flags::~Flags() { delete app_; }

std::optional<int> Flags::parse(int argc, const char* const* argv) {
  std::vector<std::string> reversed = protect_all(argc, argv);
  if (!reversed.empty() && reversed.front() == "help") {
    reversed.erase(reversed.begin());
    reversed.emplace_back("--help");
  }
  std::reverse(reversed.begin(), reversed.end());
  std::optional<std::string> mistake;
  try {
    app_->parse(reversed);
  } catch (const CLI::Success& request) {
    return app_->exit(request);
  } catch (const CLI::ParseError& error) {
    mistake = error.what();
  }

  std::string path = app_->get_name();
  const CLI::App& command = *deepest_chosen(app_, path);
  if (mistake) {
    mistake = describe_stray_word(*app_, command).value_or(*mistake);
  } else if (const std::vector<std::string> names = subcommand_names(command); !names.empty()) {
    mistake = "a command is needed: " + join(names, ", ");
  } else {
    return std::nullopt;
  }
  return usage_error(fmt::format("{}\nTry '{} --help'.", *mistake, path));
}

int Flags::usage_error(std::string_view message) const {
  fmt::print(stderr, "{}: {}\n", app_->get_name(), message);
  return kExitUsage;
}

int Flags::failure(const Error& error) const {
  fmt::print(stderr, "{}: {}\n", app_->get_name(), error.message);
  return kExitFailed;
}

}  // namespace tactus
