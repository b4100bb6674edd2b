// Random programs.
#pragma once

#include <vector>

#include "common/random.h"
#include "tests/sim/workload/program.h"

namespace tactus::workload {

// Its seed picks a few tables, keys and actions and leaves the rest out (swarm testing): a run that
// concentrates on a few features finds more bugs in them than one that uses a bit of everything.
class Generator {
 public:
  explicit Generator(uint64_t seed);

  // Each program has a new id.
  Program loading();
  Program writing();
  Program reading();
  // Has only steps that a client can perform, and ends with a write.
  Program interactive();
  // Reads each row in use, and the latest counter.
  Program audit();

  uint64_t next_id() { return ++ids_; }
  std::string describe() const;

 private:
  template <typename T>
  T pick(const std::vector<T>& choices) {
    return choices[random_.below(choices.size())];
  }

  uint64_t key();
  uint64_t filler();
  Step step(Action action);
  void add_nest(std::vector<Step>& steps, unsigned depth);
  Step scratch_step();

  Random random_;
  std::vector<unsigned> tables_;
  std::vector<Action> actions_;  // Likelier ones several times.
  uint64_t prefixes_;
  uint64_t width_;  // Keys in use under each prefix.
  uint64_t max_steps_;
  uint64_t max_filler_;
  double nest_chance_;
  double abort_chance_;
  double scratch_chance_;
  uint64_t ids_ = 0;
  uint64_t additions_ = 0;
};

}  // namespace tactus::workload
