// The client's side of tactus.v1.Admin, with gRPC kept out of sight.
#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "common/clock.h"
#include "common/rpc/credentials.h"
#include "tactus/cluster_status.h"
#include "tactus/result.h"

namespace tactus {

struct ProcedureStats;

// Thread-safe. Each method waits for its answer.
class Coordinators {
 public:
  static std::unique_ptr<Coordinators> create(std::vector<std::string> addresses,
                                              Credentials credentials = {});

  virtual ~Coordinators() = default;

  // Asks all coordinators at once, so that a silent one delays nothing. Returns the leader's
  // answer, or else another's.
  virtual Result<ClusterStatus> status(Duration timeout) = 0;

  // As Client::procedure_stats().
  virtual Result<std::vector<ProcedureStats>> procedure_stats(Duration timeout) = 0;

  // These try again until a leader answers or the time is up.
  virtual Result<void> add_node(uint32_t node, Duration timeout) = 0;
  virtual Result<void> remove_node(uint32_t node, Duration timeout) = 0;
  virtual Result<std::vector<uint32_t>> abandon_node(uint32_t node, Duration timeout) = 0;
  virtual Result<bool> recover(bool accept_loss, Duration timeout) = 0;

  // So do these. set_procedure_enabled() also waits until every running node has heard.
  virtual Result<std::vector<ProcedureInfo>> procedures(Duration timeout) = 0;
  virtual Result<void> set_procedure_enabled(std::string_view name, bool enabled,
                                             Duration timeout) = 0;

  // Makes each status(), now and from now on, fail at once.
  virtual void cancel() = 0;
};

}  // namespace tactus
