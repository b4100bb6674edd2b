// Where coordinators keep the cluster's one record, and agree on which of them leads.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "tactus/result.h"

namespace tactus {

struct CoordinatorPresence {
  std::string address;
  uint32_t pid = 0;
  bool leader = false;
};

// One coordinator's handle, for one thread. load() and save() block for a bounded time.
class MetadataStore {
 public:
  virtual ~MetadataStore() = default;

  // The term in which this coordinator believes that it leads, or zero. Cheap. No two leaders ever
  // have the same term, and a later leader has a higher one.
  virtual uint64_t term() = 0;

  // What was last saved; empty if nothing was. No earlier term's save() takes effect after it.
  virtual Result<std::string> load() = 0;

  // Replaces the record durably, unless `term` has ended. After a failure nobody knows whether the
  // record was replaced, so the caller resigns.
  virtual Result<void> save(uint64_t term, std::string_view record) = 0;

  // Ends this coordinator's term. It stands for election again.
  virtual void resign() = 0;

  // The coordinators that were running when last heard of. Cheap.
  virtual std::vector<CoordinatorPresence> coordinators() = 0;
};

}  // namespace tactus
