#include "client/cli/shell.h"

#include <editline/readline.h>
#include <langinfo.h>
#include <termios.h>
#include <unistd.h>

#include <clocale>
#include <cstdio>
#include <cstdlib>

#include "client/cli/output.h"
#include "client/cli/waiting.h"
#include "client/cli/words.h"
#include "common/config/text_file.h"
#include "common/config/units.h"
#include "common/log.h"

namespace tactus::cli {
namespace {

// Room for the largest value with every byte escaped, and for a call's arguments.
constexpr size_t kMaxLineBytes = size_t{64} << 20;
constexpr int kHistoryLines = 1000;

// One line of input, an error in reading it, or nothing at the end of the input.
using Line = std::optional<Result<std::string>>;

// Input from a pipe or a file. It never waits for more than the line asked for, so another program
// can send a command and read its answer before sending the next.
class Script {
 public:
  Line read(size_t /*depth*/) {
    if (std::exchange(first_, false)) {
      if (Result<void> decoded = decode_if_wide(); !decoded.ok()) return decoded.error();
    }
    std::string line;
    size_t length = 0;
    int letter = next();
    if (letter == EOF) return std::nullopt;
    for (; letter != EOF && letter != '\n'; letter = next()) {
      if (++length <= kMaxLineBytes) line += static_cast<char>(letter);
    }
    if (length > kMaxLineBytes) {
      return Error{ErrorCode::kTooLarge, fmt::format("a line of {} bytes is above the limit of {}",
                                                     length, format_size(kMaxLineBytes))};
    }
    if (line.starts_with("\xef\xbb\xbf")) line.erase(0, 3);
    if (line.ends_with('\r')) line.pop_back();
    return line;
  }

 private:
  int next() {
    if (!decoded_) return getc_unlocked(stdin);
    return taken_ < decoded_->size() ? static_cast<unsigned char>((*decoded_)[taken_++]) : EOF;
  }

  // A script with a UTF-16 byte-order mark is a saved file, and is decoded as a whole.
  Result<void> decode_if_wide() {
    const int first = std::ungetc(next(), stdin);
    if (first != 0xff && first != 0xfe) return {};
    std::string bytes;
    for (int letter = next(); letter != EOF && bytes.size() <= kMaxLineBytes; letter = next()) {
      bytes += static_cast<char>(letter);
    }
    decoded_.emplace();
    if (bytes.size() > kMaxLineBytes) {
      return Error{ErrorCode::kTooLarge, "the script is too long for UTF-16; save it as UTF-8"};
    }
    TACTUS_TRY_ASSIGN(decoded_, decode_text(bytes));
    return {};
  }

  bool first_ = true;
  std::optional<std::string> decoded_;
  size_t taken_ = 0;
};

// Editing, completion of commands, and a history in ~/.tactus_history.
class Terminal {
 public:
  Terminal() {
    // In any other locale libedit drops the letters that are not ASCII.
    std::setlocale(LC_CTYPE, "");
    if (std::string_view(nl_langinfo(CODESET)) != "UTF-8") std::setlocale(LC_CTYPE, "C.UTF-8");
    rl_readline_name = "tactus";
    rl_completion_entry_function = complete;
    using_history();
    rl_parse_and_bind("bind ^C em-kill-line");
    stifle_history(kHistoryLines);
    if (const char* home = std::getenv("HOME")) history_ = std::string(home) + "/.tactus_history";
    if (!history_.empty()) read_history(history_.c_str());
    std::puts("Tactus " TACTUS_VERSION ". Type help for the commands, and quit to leave.");
  }

  Line read(size_t depth) {
    const std::string prompt = depth == 0 ? "tactus> " : fmt::format("tactus[{}]> ", depth);
    char* typed = read_with_ctrl_c_as_a_key(prompt);
    if (typed == nullptr) {
      std::puts("");
      return std::nullopt;
    }
    std::string line = typed;
    std::free(typed);
    if (!trim(line).empty()) {
      add_history(line.c_str());
      if (!history_.empty()) write_history(history_.c_str());
    }
    return line;
  }

 private:
  // Reads a line with Ctrl-C as an editing key, which drops the line and keeps the open
  // transaction. While a command runs, Ctrl-C is still a signal.
  static char* read_with_ctrl_c_as_a_key(const std::string& prompt) {
    termios usual{};
    if (tcgetattr(STDIN_FILENO, &usual) != 0) return readline(prompt.c_str());
    termios editing = usual;
    editing.c_cc[VINTR] = _POSIX_VDISABLE;
    tcsetattr(STDIN_FILENO, TCSANOW, &editing);
    char* typed = readline(prompt.c_str());
    tcsetattr(STDIN_FILENO, TCSANOW, &usual);
    return typed;
  }

  // Gives the command number `place` among those that begin with `prefix`.
  static char* complete(const char* prefix, int place) {
    for (const std::string& name : Interpreter::command_names()) {
      if (name.starts_with(prefix) && place-- == 0) return strdup(name.c_str());
    }
    return nullptr;
  }

  std::string history_;
};

Result<Answer> run_line(Interpreter& interpreter, const Result<std::string>& line) {
  TACTUS_TRY(line);
  TACTUS_TRY_ASSIGN(const std::vector<std::string> words, split_words(*line));
  return interpreter.run(words);
}

// Returns how many commands failed.
template <typename Input>
Result<size_t> converse(Client& client, Input input, bool json) {
  Interpreter interpreter(client);
  size_t failures = 0;
  for (size_t number = 1; const Line line = input.read(interpreter.depth()); ++number) {
    if (line->ok()) {
      const std::string_view text = trim(**line);
      if (text.empty() || text.starts_with('#')) continue;
      if (text == "quit" || text == "exit") break;
    }
    const size_t depth = interpreter.depth();
    std::optional<DelayNotice> notice;
    if (std::is_same_v<Input, Terminal>) notice.emplace(client);
    const Result<Answer> reply = run_line(interpreter, *line);
    notice.reset();
    failures += reply.ok() ? 0 : 1;
    if (json) {
      TACTUS_TRY(write_output(as_json(reply)));
    } else if (reply.ok()) {
      TACTUS_TRY(write_output(std::holds_alternative<Done>(*reply) ? "ok\n" : as_text(*reply)));
    } else {
      fmt::print(stderr, "{}{}: {}{}\n",
                 std::is_same_v<Input, Script> ? fmt::format("line {}: ", number) : "",
                 name_of(reply.error().code), printable(reply.error().message),
                 depth > 0 && interpreter.depth() == 0 ? " (the transaction has ended)" : "");
    }
  }
  if (interpreter.depth() > 0)
    fmt::print(stderr, "tactus: the open transaction was not committed\n");
  return failures;
}

}  // namespace

Result<void> run_shell(Client& client, bool json) {
  if (!json && isatty(STDIN_FILENO) != 0 && isatty(STDOUT_FILENO) != 0) {
    TACTUS_TRY(converse(client, Terminal(), json));
    return {};
  }
  TACTUS_TRY_ASSIGN(const size_t failures, converse(client, Script(), json));
  if (std::ferror(stdin) != 0) return Error{ErrorCode::kIo, "cannot read standard input"};
  if (json || failures == 0) return {};
  return Error{ErrorCode::kAborted, fmt::format("{} of the script's commands failed", failures)};
}

}  // namespace tactus::cli
