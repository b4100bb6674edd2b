// tactus recover: has the coordinator rebuild its lost record from the nodes' folders.
#pragma once

#include <string>

#include "common/clock.h"
#include "tactus/result.h"

namespace tactus::cli {

struct RecoverRequest {
  // One of these two names the cluster.
  std::string dir;
  std::string config;
  bool accept_loss = false;
  Duration wait_limit{};
};

// The folders may be on many hosts, so the nodes read them and the coordinator gathers what they
// find. This command gives the coordinator leave to do so, which lasts until it is done. A cluster
// that was stopped is left stopped. Returns a line for standard output.
Result<std::string> recover(const RecoverRequest& request);

}  // namespace tactus::cli
