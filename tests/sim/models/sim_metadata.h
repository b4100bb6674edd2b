// A metadata service in memory, with elections, fencing and failing writes.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/clock.h"
#include "common/random.h"
#include "server/coordinator/metadata/metadata_store.h"

namespace tactus {

// Outlives its handles, as a disk or etcd outlives a coordinator. Whenever nobody leads, the next
// handle that is asked for its term wins.
class SimMetadata {
 public:
  // A leader that has not asked for its term for `lease`, because it is paused, is deposed.
  SimMetadata(const Clock& clock, uint64_t seed, Duration lease = std::chrono::seconds(2))
      : clock_(clock), random_(seed), lease_(lease) {}

  // One for each life of a coordinator, which counts from 0. Destroying it ends its term.
  std::unique_ptr<MetadataStore> open(unsigned coordinator);

  // Ends the current term. Its leader goes on believing in it for `unaware`, or until it writes.
  void depose(Duration unaware = Duration::zero());

  // The probability that a load or save fails. Half of the failed saves take effect all the same.
  void set_failure_rate(double probability) { failure_rate_ = probability; }

  // Starts again with no record, and with terms from 1. No handle may be open.
  void lose_everything() {
    record_.clear();
    term_ = 0;
  }

  uint64_t saves() const { return saves_; }
  std::string& record() { return record_; }

 private:
  class Handle;

  const Clock& clock_;
  Random random_;
  Duration lease_;
  double failure_rate_ = 0;
  std::vector<Handle*> handles_;
  Handle* leader_ = nullptr;
  Instant renewed_{};
  uint64_t term_ = 0;
  uint64_t saves_ = 0;
  std::string record_;
};

}  // namespace tactus
