// What a client says about a call, and what it gets back.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <initializer_list>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>

#include "tactus/result.h"
#include "tactus/table.h"

namespace tactus {

// A call's arguments: a braced list, a TypedArgs, or any contiguous run of std::string_view. It
// does not own them, so use it only as the type of a parameter.
class CallArgs {
 public:
  using Span = std::span<const std::string_view>;

  CallArgs() = default;
  CallArgs(std::initializer_list<std::string_view> args) : args_(args.begin(), args.size()) {}
  template <typename Views>
    requires std::is_convertible_v<const Views&, Span>
  CallArgs(const Views& args) : args_(args) {}

  Span span() const { return args_; }

 private:
  Span args_;
};

// Where a call runs: at the primary of one partition. A procedure gives the same result with any
// home, and is fastest beside the rows that it uses.
struct Home {
  // No particular home: the library picks a partition.
  Home() = default;
  // The partition of this row. Neither string is owned.
  Home(const Table& table, std::string_view key) : table(table.name()), key(key) {}

  static Home of_partition(unsigned partition) {
    Home home;
    home.partition = partition;
    return home;
  }

  std::string_view table;
  std::string_view key;
  std::optional<unsigned> partition;
};

// What the library does when it cannot tell whether a call has run.
enum class Delivery : uint8_t {
  // Sends it again; the cluster remembers its outcome, so it takes effect once.
  kExactlyOnce,
  // Sends it again, and nothing is remembered. Cheaper, for procedures that write nothing.
  kReadOnly,
  // Reports ErrorCode::kUnknownOutcome. For jobs.
  kAtMostOnce,
};

struct CallOptions {
  Home home;
  Delivery delivery = Delivery::kExactlyOnce;
  // In place of ClientOptions::timeout. std::chrono::nanoseconds::max() waits for ever.
  std::optional<std::chrono::nanoseconds> timeout;
};

// A procedure's result, or why there is none.
struct [[nodiscard]] Reply : Result<std::string> {
  Reply(Result<std::string> result, uint64_t epoch = 0, uint32_t conflicts = 0)
      : Result(std::move(result)), epoch(epoch), conflicts(conflicts) {}
  Reply(Error error) : Result(std::move(error)) {}

  uint64_t epoch = 0;      // The committed epoch that it ran in; zero if it did not run.
  uint32_t conflicts = 0;  // Runs that the node retried.
};

// Receives the reply of Client::call_async(). It may move from the reply, and must not throw.
using ReplyCallback = std::function<void(Reply& reply)>;

}  // namespace tactus
