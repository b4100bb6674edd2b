// Deals with members that answer heartbeats and yet keep a view from working.
#pragma once

#include <map>
#include <utility>
#include <vector>

#include "common/clock.h"
#include "server/coordinator/record.h"

namespace tactus::coordination {

// What is wrong with a view.
struct Trouble {
  std::vector<std::pair<NodeId, NodeId>> broken_paths;  // The first cannot reach the second.
  Nodes stuck;                                          // They have long owed an answer.

  bool any() const { return !broken_paths.empty() || !stuck.empty(); }
};

// The first remedy is a new view, which makes all connections anew. If the trouble comes back, the
// fewest nodes that would end it are kept out, for a time that doubles with each offence.
class Quarantine {
 public:
  // All its times are multiples of `failure_timeout`.
  explicit Quarantine(Duration failure_timeout) : unit_(failure_timeout) {}

  // How long an answer may be owed before its node counts as stuck.
  Duration patience() const { return 5 * unit_; }

  // How long to gather evidence of trouble that began at `onset`, before a remedy.
  Duration delay_for(Instant onset) const;

  // Call just before changing the view because of `trouble`.
  void remedy(const Trouble& trouble, const Layout& layout, Instant onset, Instant now);

  // Keeps `node` out of views that can do without it.
  void confine(NodeId node, Instant now);
  bool confined(NodeId node, Instant now) const;

 private:
  struct Sentence {
    unsigned offences = 0;
    Instant until{};
  };

  bool recurs(Instant onset) const { return remedies_ > 0 && onset - last_remedy_ < patience(); }
  unsigned offences_of(NodeId node) const;
  Nodes culprits(Trouble trouble, const Layout& layout) const;

  Duration unit_;
  unsigned remedies_ = 0;  // In a row, with no lasting effect.
  Instant last_remedy_{};
  std::map<NodeId, Sentence> sentences_;
};

}  // namespace tactus::coordination
