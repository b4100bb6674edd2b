// Finds out why a connection failed. gRPC says only that the socket closed.
#pragma once

#include <optional>
#include <string>

#include "common/rpc/credentials.h"

namespace tactus {

// Tries a TLS handshake with HOST:PORT, for about a second at most. Returns the cause and the
// remedy if the server and `credentials` cannot agree, and nothing if they can or it cannot tell.
std::optional<std::string> find_tls_problem(const std::string& address,
                                            const Credentials& credentials);

}  // namespace tactus
