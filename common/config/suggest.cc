#include "common/config/suggest.h"

#include <algorithm>
#include <cctype>
#include <vector>

#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kLongestCompared = 64;

// Counts the edits that turn one word into the other. Case is ignored, and swapping two
// neighbouring letters is one edit.
size_t edit_distance(std::string_view from, std::string_view to) {
  const auto same = [&](size_t i, size_t j) {
    return std::tolower(static_cast<unsigned char>(from[i - 1])) ==
           std::tolower(static_cast<unsigned char>(to[j - 1]));
  };
  std::vector<std::vector<size_t>> edits(from.size() + 1, std::vector<size_t>(to.size() + 1));
  for (size_t i = 0; i <= from.size(); ++i) {
    for (size_t j = 0; j <= to.size(); ++j) {
      size_t& best = edits[i][j];
      best = i + j;
      if (i == 0 || j == 0) continue;
      best = std::min(edits[i - 1][j], edits[i][j - 1]) + 1;
      best = std::min(best, edits[i - 1][j - 1] + (same(i, j) ? 0 : 1));
      if (i > 1 && j > 1 && same(i, j - 1) && same(i - 1, j)) {
        best = std::min(best, edits[i - 2][j - 2] + 1);
      }
    }
  }
  return edits[from.size()][to.size()];
}

}  // namespace

std::string did_you_mean(std::string_view word, std::span<const std::string> known) {
  if (word.size() > kLongestCompared) return "";
  const size_t allowed = std::max<size_t>(1, word.size() / 3);
  const std::string* best = nullptr;
  size_t best_distance = allowed + 1;
  for (const std::string& name : known) {
    size_t distance = edit_distance(word, name);
    if (word.size() >= 4 && name.starts_with(word)) distance = std::min(distance, allowed);
    if (distance < best_distance) {
      best = &name;
      best_distance = distance;
    }
  }
  return best == nullptr ? "" : fmt::format("; did you mean {}?", quote(*best));
}

Result<size_t> parse_choice(std::string_view word, std::span<const std::string> choices) {
  const auto found = std::find(choices.begin(), choices.end(), word);
  if (found != choices.end()) return static_cast<size_t>(found - choices.begin());
  return Error{ErrorCode::kInvalidArgument,
               fmt::format("{} is not one of {}{}", quote(word), join(choices, ", "),
                           did_you_mean(word, choices))};
}

std::string join(std::span<const std::string> words, std::string_view separator) {
  std::string text;
  for (const std::string& word : words) {
    if (&word != words.data()) text += separator;
    text += word;
  }
  return text;
}

}  // namespace tactus
