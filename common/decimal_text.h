// The arithmetic of add(), which must be the same wherever a sum is taken.
#pragma once

#include <array>
#include <charconv>
#include <cstdint>
#include <optional>
#include <string_view>

namespace tactus {

// The text of a 64-bit integer.
class DecimalText {
 public:
  // Returns `text` plus `amount`, counting an absent text as 0. Returns nothing if `text` is not a
  // decimal integer or the sum overflows.
  static std::optional<DecimalText> sum(std::optional<std::string_view> text, int64_t amount) {
    int64_t number = 0;
    if (text) {
      const char* const end = text->data() + text->size();
      const auto parsed = std::from_chars(text->data(), end, number);
      if (parsed.ec != std::errc{} || parsed.ptr != end) return std::nullopt;
    }
    if (__builtin_add_overflow(number, amount, &number)) return std::nullopt;
    DecimalText result;
    char* const begin = result.digits_.data();
    result.size_ = static_cast<size_t>(
        std::to_chars(begin, begin + result.digits_.size(), number).ptr - begin);
    return result;
  }

  std::string_view view() const { return {digits_.data(), size_}; }

 private:
  std::array<char, 20> digits_{};
  size_t size_ = 0;
};

}  // namespace tactus
