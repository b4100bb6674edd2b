// The metadata of a cluster with one coordinator, in that coordinator's data folder.
#pragma once

#include <memory>
#include <string>

#include "server/coordinator/metadata/metadata_store.h"

namespace tactus {

// Makes the folder if need be, and locks it. Each opening is a new term.
Result<std::unique_ptr<MetadataStore>> open_rocks_metadata(const std::string& folder,
                                                           CoordinatorPresence self);

}  // namespace tactus
