// Calls of a procedure that crashes.
#pragma once

#include "tests/sim/test_bed.h"

namespace tactus::sim {

// The procedure first writes a row that the history check would reject. A simulation has no
// signals, so it then leaves by the jump that a signal handler would make.
class Poison {
 public:
  // No node may have started yet.
  explicit Poison(TestBed& bed);

  // Enables the procedure if a coordinator answers, and sends some calls of it, to any nodes.
  void spread();

  // As spread(), in a healthy cluster with no other fault. Throws a Violation unless every call
  // fails, at most one node ends, and no node runs the procedure afterwards, restarted or not.
  void spread_and_check();

 private:
  void send(unsigned partition);
  void await_replies();
  uint64_t crashes() const;

  TestBed& bed_;
  SimClient& client_;
  unsigned sent_ = 0;
  unsigned answered_ = 0;
};

}  // namespace tactus::sim
