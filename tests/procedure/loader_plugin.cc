// A plugin that registers "first", and then the name in $TACTUS_TEST_PROCEDURE.
#include <cstdlib>
#include <stdexcept>

#include "tactus/procedure.h"

#ifndef TACTUS_TEST_ABI
#define TACTUS_TEST_ABI tactus::kPluginAbi
#endif

namespace {

tactus::Outcome nothing(tactus::Context& txn, tactus::Args /*args*/) { return txn.commit(); }

}  // namespace

// What TACTUS_PLUGIN expands to, but with a choice of ABI.
extern "C" [[gnu::visibility("default")]] uint32_t tactus_plugin_abi() { return TACTUS_TEST_ABI; }

extern "C" [[gnu::visibility("default")]] void tactus_plugin_register(tactus::Registry& registry) {
  registry.add_procedure("first", nothing, {.isolation = tactus::ProcedureIsolation::kReadOnly});
  const char* const name = std::getenv("TACTUS_TEST_PROCEDURE");
  if (name == nullptr) return;
  if (name == std::string_view("throw")) throw std::runtime_error("no licence");
  registry.add_procedure(name, nothing);
}
