// How typed rows, arguments and results become bytes.
//
//   integer                    decimal text, so that add() and the shell work on it
//   std::string                its bytes
//   other trivially copyable   its bytes in memory, padding included
//
// Specialise Codec for any other type.
#pragma once

#include <array>
#include <charconv>
#include <concepts>
#include <cstring>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <tuple>
#include <type_traits>
#include <utility>

namespace tactus {

// An integer's decimal text, with no allocation.
class Decimal {
 public:
  template <std::integral T>
  explicit Decimal(T number) {
    const char* const end = std::to_chars(text_.begin(), text_.end(), +number).ptr;
    size_ = static_cast<size_t>(end - text_.begin());
  }

  operator std::string_view() const { return {text_.data(), size_}; }

 private:
  std::array<char, 24> text_;
  size_t size_;
};

// encode() returns something that converts to std::string_view and may refer to its argument.
// decode() returns nothing if the bytes are not a T.
template <typename T>
struct Codec {
  static_assert(std::is_trivially_copyable_v<T> && !std::is_pointer_v<T>,
                "specialise tactus::Codec for this type");
  static constexpr bool kStoresFieldsInPlace = true;

  static std::string_view encode(const T& value) {
    return {reinterpret_cast<const char*>(&value), sizeof value};
  }
  static std::optional<T> decode(std::string_view bytes) {
    if (bytes.size() != sizeof(T)) return std::nullopt;
    T value;
    std::memcpy(static_cast<void*>(&value), bytes.data(), sizeof value);
    return value;
  }
};

template <std::integral T>
struct Codec<T> {
  static Decimal encode(T value) { return Decimal(value); }
  static std::optional<T> decode(std::string_view text) {
    if constexpr (std::is_same_v<T, bool>) {
      if (text != "0" && text != "1") return std::nullopt;
      return text == "1";
    } else {
      T value{};
      const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
      if (error != std::errc() || end != text.end()) return std::nullopt;
      return value;
    }
  }
};

template <typename T>
  requires std::same_as<T, std::string> || std::same_as<T, std::string_view>
struct Codec<T> {
  static std::string_view encode(std::string_view value) { return value; }
  static std::optional<T> decode(std::string_view bytes) { return T(bytes); }
};

template <typename T>
auto encode_value(const T& value) {
  if constexpr (std::is_convertible_v<const T&, std::string_view>) {
    return std::string_view(value);
  } else {
    return Codec<T>::encode(value);
  }
}

template <typename T>
std::optional<T> decode_value(std::string_view bytes) {
  return Codec<T>::decode(bytes);
}

// The arguments of a call, encoded: `db.call("transfer", TypedArgs(from, to, amount))`.
// It may refer to its values, so use it within the expression that makes it.
template <typename... Values>
class TypedArgs {
 public:
  explicit TypedArgs(const Values&... values)
      : encoded_(encode_value(values)...),
        views_(std::apply([](const auto&... each) { return Views{std::string_view(each)...}; },
                          encoded_)) {}
  TypedArgs(const TypedArgs&) = delete;
  TypedArgs& operator=(const TypedArgs&) = delete;

  operator std::span<const std::string_view>() const { return views_; }

 private:
  using Views = std::array<std::string_view, sizeof...(Values)>;

  std::tuple<decltype(encode_value(std::declval<const Values&>()))...> encoded_;
  Views views_;
};

// Decodes a procedure's arguments. Returns nothing unless they are exactly one of each type given.
template <typename... Values>
std::optional<std::tuple<Values...>> decode_args(std::span<const std::string_view> args) {
  if (args.size() != sizeof...(Values)) return std::nullopt;
  auto next = args.begin();
  std::tuple<std::optional<Values>...> decoded{decode_value<Values>(*next++)...};
  return std::apply(
      [](auto&... each) -> std::optional<std::tuple<Values...>> {
        if (!(each.has_value() && ...)) return std::nullopt;
        return std::tuple<Values...>(std::move(*each)...);
      },
      decoded);
}

}  // namespace tactus
