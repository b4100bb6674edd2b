// The one way in which Tactus reports failure.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>
#include <variant>

namespace tactus {

// The numbers are part of the wire protocol.
enum class ErrorCode : uint8_t {
  kConflict = 1,        // Nothing happened and the transaction has ended; try again.
  kTooOld = 2,          // As kConflict: its snapshot is no longer kept.
  kUnavailable = 3,     // As kConflict: the cluster could not run it in time.
  kUnknownOutcome = 4,  // The deadline passed with a commit in flight.
  kNotFound = 5,        // No such table or procedure.
  kInvalidArgument = 6,
  kTooLarge = 7,  // Past a limit in tactus/limits.h.
  kOutOfMemory = 8,
  kAborted = 9,  // By the procedure or the application.
  kPermissionDenied = 10,
  kIo = 11,       // A file, socket or device failed.
  kCorrupt = 12,  // Stored or received bytes are damaged.
};

// The name that the shell and the JSON output use.
constexpr std::string_view name_of(ErrorCode code) {
  switch (code) {
    case ErrorCode::kConflict:
      return "conflict";
    case ErrorCode::kTooOld:
      return "too_old";
    case ErrorCode::kUnavailable:
      return "unavailable";
    case ErrorCode::kUnknownOutcome:
      return "unknown_outcome";
    case ErrorCode::kNotFound:
      return "not_found";
    case ErrorCode::kInvalidArgument:
      return "invalid_argument";
    case ErrorCode::kTooLarge:
      return "too_large";
    case ErrorCode::kOutOfMemory:
      return "out_of_memory";
    case ErrorCode::kAborted:
      return "aborted";
    case ErrorCode::kPermissionDenied:
      return "permission_denied";
    case ErrorCode::kIo:
      return "io";
    case ErrorCode::kCorrupt:
      return "corrupt";
  }
  return "unknown";
}

struct Error {
  ErrorCode code;
  std::string message;  // What failed, the value at fault, and how to put it right.
};

// A value or an Error. Calling value() on an error, or error() on a value, throws.
template <typename T = void>
class [[nodiscard]] Result {
 public:
  template <typename U = T>
    requires(std::is_convertible_v<U &&, T> && !std::is_same_v<std::remove_cvref_t<U>, Result> &&
             !std::is_same_v<std::remove_cvref_t<U>, Error>)
  Result(U&& value) : state_(std::in_place_index<0>, std::forward<U>(value)) {}
  Result(Error error) : state_(std::in_place_index<1>, std::move(error)) {}

  bool ok() const { return state_.index() == 0; }
  const Error& error() const { return std::get<1>(state_); }

  T& value() & { return std::get<0>(state_); }
  const T& value() const& { return std::get<0>(state_); }
  T value() && { return std::get<0>(std::move(state_)); }
  T& operator*() & { return value(); }
  const T& operator*() const& { return value(); }
  T* operator->() { return &value(); }
  const T* operator->() const { return &value(); }

 private:
  std::variant<T, Error> state_;
};

template <>
class [[nodiscard]] Result<void> {
 public:
  Result() = default;
  Result(Error error) : error_(std::move(error)) {}

  bool ok() const { return !error_.has_value(); }
  const Error& error() const { return error_.value(); }

 private:
  std::optional<Error> error_;
};

}  // namespace tactus

// Returns the error of a Result from the enclosing function.
#define TACTUS_TRY(expression)                                                               \
  do {                                                                                       \
    if (auto&& tactus_tried = (expression); !tactus_tried.ok()) return tactus_tried.error(); \
  } while (false)

// As TACTUS_TRY, and moves the value into `target`, which may be a declaration.
#define TACTUS_TRY_ASSIGN(target, expression) \
  TACTUS_TRY_ASSIGN_VIA(TACTUS_JOIN(tactus_tried_, __LINE__), target, expression)

// NOLINTBEGIN(bugprone-macro-parentheses): declarations cannot be parenthesised.
#define TACTUS_TRY_ASSIGN_VIA(result, target, expression) \
  auto result = (expression);                             \
  if (!result.ok()) return result.error();                \
  target = std::move(result).value()
// NOLINTEND(bugprone-macro-parentheses)
#define TACTUS_JOIN(left, right) TACTUS_JOIN_EXPANDED(left, right)
#define TACTUS_JOIN_EXPANDED(left, right) left##right
