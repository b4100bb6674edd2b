// The procedures that every node has. proto/tactus/v1/builtins.proto is their contract.
#pragma once

#include <string>
#include <string_view>

#include "common/wire/builtins.h"
#include "tactus/procedure.h"

namespace tactus {

void add_row_builtins(Registry& registry);
void add_table_builtins(Registry& registry);
void add_commit_builtin(Registry& registry);

inline Error usage_error(std::string_view procedure, std::string_view arguments) {
  return {ErrorCode::kInvalidArgument,
          "wrong arguments: " + std::string(procedure) + " takes " + std::string(arguments)};
}

// Decodes `request` from the arguments. Returns false unless they are one well-formed message.
bool decode_request(Args args, auto& request) {
  return args.size() == 1 && wire::decode(args[0], request);
}

Outcome commit_with(Context& txn, const auto& reply) {
  return txn.commit(wire::encode(reply).view());
}

}  // namespace tactus
