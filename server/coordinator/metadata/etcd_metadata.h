// The metadata of a cluster with several coordinators, and their election, in etcd.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/clock.h"
#include "common/rpc/credentials.h"
#include "server/coordinator/metadata/metadata_store.h"

namespace tactus {

struct EtcdOptions {
  std::vector<std::string> servers;  // HOST:PORT.
  std::string prefix;
  // How long a silent leader keeps its term. It is rounded up to seconds, and to etcd's minimum.
  Duration lease{};
  Credentials credentials;
};

// Stands for election in the background, and waits for as long as etcd cannot be reached.
// Destroying it hands the lead over.
std::unique_ptr<MetadataStore> open_etcd_metadata(const EtcdOptions& options,
                                                  CoordinatorPresence self);

}  // namespace tactus
