// Assertions on Results that print the error.
#pragma once

#include <gtest/gtest.h>

#include <stdexcept>
#include <string>

#include "tactus/result.h"

namespace tactus {

inline std::string describe(const Error& error) {
  return std::string(name_of(error.code)) + ": " + error.message;
}

testing::AssertionResult succeeds(const auto& result) {
  if (result.ok()) return testing::AssertionSuccess();
  return testing::AssertionFailure() << describe(result.error());
}

// With this code, and a message that holds `words`.
testing::AssertionResult fails(const auto& result, ErrorCode code, std::string_view words = "") {
  if (result.ok()) return testing::AssertionFailure() << "it succeeded";
  const Error& error = result.error();
  if (error.code == code && error.message.find(words) != std::string::npos) {
    return testing::AssertionSuccess();
  }
  return testing::AssertionFailure() << describe(error);
}

// The value; an error ends the test.
template <typename T>
T must(const Result<T>& result) {
  if (!result.ok()) throw std::runtime_error(describe(result.error()));
  if constexpr (!std::is_void_v<T>) return result.value();
}

template <typename T>
T must(Result<T>&& result) {
  if (!result.ok()) throw std::runtime_error(describe(result.error()));
  if constexpr (!std::is_void_v<T>) return std::move(result).value();
}

}  // namespace tactus
