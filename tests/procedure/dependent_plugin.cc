// A plugin that needs a library of its own, which it finds through $ORIGIN.
#include <stdexcept>
#include <string>

#include "tactus/procedure.h"

[[gnu::visibility("default")]] std::string next_greeting();

namespace {

tactus::Outcome greet(tactus::Context& txn, tactus::Args args) {
  if (!args.empty()) throw std::runtime_error("no arguments, please");
  return txn.commit(next_greeting());
}

}  // namespace

TACTUS_PLUGIN(registry) { registry.add_procedure("greet", greet); }
