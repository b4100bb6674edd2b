// The operations of the gRPC service tactus.v1.Admin.
#pragma once

#include <cstddef>
#include <cstdint>
#include <string>
#include <vector>

#include "tactus/result.h"

namespace tactus {

namespace v1 {
class ClusterStatus;
class ProcedureList;
}  // namespace v1

class AdminHandler {
 public:
  virtual ~AdminHandler() = default;

  virtual v1::ClusterStatus status() = 0;

  virtual Result<v1::ProcedureList> procedures() = 0;

  // Returns once the change is recorded, and says whether every running node has heard of it.
  virtual Result<bool> set_procedure_enabled(const std::string& name, bool enabled) = 0;

  // add_node() and remove_node() return once the request is recorded; partitions move afterwards.
  // They fail with kUnavailable where another try may succeed, as at a coordinator that does not
  // lead.
  virtual Result<void> add_node(uint32_t node) = 0;
  virtual Result<void> remove_node(uint32_t node) = 0;

  // As remove_node(), but if the node is gone with the last copy of some partitions, it gives those
  // up and returns them.
  virtual Result<std::vector<size_t>> abandon_node(uint32_t node) = 0;

  // Lets a lost or old record be rebuilt from the nodes' folders. False if the record is whole.
  virtual Result<bool> recover(bool accept_loss) = 0;
};

}  // namespace tactus
