// The fabric for nodes of one user on one host: each maps the others' arenas.
#pragma once

#include <memory>

#include "server/fabric/fabric.h"

namespace tactus {

std::unique_ptr<Fabric> make_shm_fabric(ExposedMemory memory);

}  // namespace tactus
