// Runs procedures in a test's own thread, on tables in its memory. Link Tactus::sandbox.
//
//   tactus::Sandbox db;
//   TACTUS_TRY(db.load("build/bank.so"));
//   TACTUS_TRY(db.create_table("accounts"));
//   TACTUS_TRY(db.transact([](tactus::Context& txn) { kAccounts.put(txn, 1, 100); }));
//   tactus::Result<std::string> left = db.call("bank.transfer", {"1", "2", "30"});
#pragma once

#include <functional>
#include <initializer_list>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <type_traits>

#include "tactus/procedure.h"

namespace tactus {

// A call has the results, limits and error codes that it has on a node where nothing else runs: it
// meets no conflict, and is run once. For one thread.
class Sandbox {
 public:
  Sandbox();
  Sandbox(Sandbox&& other) noexcept;
  Sandbox& operator=(Sandbox&& other) noexcept;
  ~Sandbox();

  // Loads a plugin, or each *.so in a folder, and refuses what a node would.
  Result<void> load(const std::string& plugin);

  // For procedures and jobs that are linked into the test. Each name must be free.
  Registry& registry();

  Result<void> create_table(std::string_view name, const TableOptions& options = {});

  // Runs a procedure as one transaction, or a job to its end. Of the built-in procedures there are
  // tactus.get, tactus.put, tactus.add and tactus.delete.
  Result<std::string> call(std::string_view procedure, Args args = {});
  Result<std::string> call(std::string_view procedure,
                           std::initializer_list<std::string_view> args) {
    return call(procedure, Args(args.begin(), args.size()));
  }

  // Runs `body(Context&)` as one transaction, to set rows up or to look at them, and returns what
  // it returns. It commits unless it throws. What the Context returned does not outlive it.
  template <typename Body, typename Value = std::invoke_result_t<Body&, Context&>>
  Result<Value> transact(Body&& body) {
    static_assert(!std::is_same_v<Value, Outcome>, "to abort, register a procedure and call it");
    if constexpr (std::is_void_v<Value>) {
      return run(std::ref(body));
    } else {
      std::optional<Value> value;
      TACTUS_TRY(run([&](Context& txn) { value.emplace(body(txn)); }));
      return *std::move(value);
    }
  }

 private:
  struct Parts;

  Result<void> run(const std::function<void(Context&)>& body);

  std::unique_ptr<Parts> parts_;
};

}  // namespace tactus
