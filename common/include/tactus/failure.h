// How an Error passes through the body of a transaction, whose reads return plain values.
#pragma once

#include <exception>
#include <type_traits>
#include <utility>

#include "tactus/result.h"

namespace tactus {

// Thrown by a client's Transaction and by the typed tables. Client::transact() and attempt() turn
// it back into a Result; in a procedure it aborts the call with its message.
class Failure : public std::exception {
 public:
  explicit Failure(Error error) : error_(std::move(error)) {}

  const Error& error() const { return error_; }
  const char* what() const noexcept override { return error_.message.c_str(); }

 private:
  Error error_;
};

// Returns what `body()` returns, or the error of the Failure that it throws.
template <typename Body>
Result<std::invoke_result_t<Body>> attempt(Body&& body) {
  try {
    if constexpr (std::is_void_v<std::invoke_result_t<Body>>) {
      std::forward<Body>(body)();
      return {};
    } else {
      return std::forward<Body>(body)();
    }
  } catch (const Failure& failure) {
    return failure.error();
  }
}

}  // namespace tactus
