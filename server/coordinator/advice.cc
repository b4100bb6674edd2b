#include "server/coordinator/advice.h"

#include <algorithm>
#include <cctype>
#include <filesystem>

#include "common/log.h"

namespace tactus::coordination {
namespace {

// One word for a shell. It uses double quotes, because single ones enclose the whole command.
std::string as_word(std::string_view path) {
  const auto is_one_of = [](std::string_view letters, char letter) {
    return letters.find(letter) != std::string_view::npos;
  };
  const auto is_plain = [&](char letter) {
    return std::isalnum(static_cast<unsigned char>(letter)) != 0 || is_one_of("/.,:_-", letter);
  };
  if (std::ranges::all_of(path, is_plain)) return std::string(path);
  std::string word = "\"";
  for (const char letter : path) {
    if (is_one_of("\"\\$`", letter)) word += '\\';
    word += letter;
  }
  return word + '"';
}

}  // namespace

Advice::Advice(const std::string& config) {
  namespace fs = std::filesystem;
  std::error_code unknown;
  const fs::path file = fs::absolute(config, unknown).lexically_normal();
  config_ = as_word(file.string());
  if (file.filename() == "cluster.toml" && fs::is_directory(file.parent_path() / "run", unknown))
    dir_ = as_word(file.parent_path().string());
}

std::string Advice::recover(bool accept_loss) const {
  return fmt::format("run 'tactus recover {}{}'",
                     dir_.empty() ? "--config " + config_ : "--dir " + dir_,
                     accept_loss ? " --accept-loss" : "");
}

std::string Advice::accept_loss_of(NodeId node) const {
  return fmt::format("run 'tactus node remove {} --accept-loss{}'", raw(node),
                     dir_.empty() ? "" : " --dir " + dir_);
}

}  // namespace tactus::coordination
