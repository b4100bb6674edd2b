// Lets a simulation force what is rare in production.
#pragma once

namespace tactus {

enum class Rarity {
  kFiberSwitch,    // Between two steps of a commit.
  kRegionAbort,    // At the end of a modelled hardware region.
  kEarlyFlush,     // A buffer is sent or closed before it is full.
  kFallback,       // A transaction takes ordered locks at its first conflict.
  kImageEviction,  // Before-images leave their buffers although a snapshot needs them.
  kLeaseStall,     // A transaction that holds leases waits until they have nearly ended.
  kEscalation,     // A transaction locks a table's whole partition after one row.
};

// Production code holds a null Chaos.
class Chaos {
 public:
  virtual ~Chaos() = default;

  virtual bool strikes(Rarity rarity) = 0;

  // Whether DrTM runs its RTM code, under a model of the hardware.
  virtual bool models_rtm() const = 0;
};

inline bool strikes(Chaos* chaos, Rarity rarity) {
  return chaos != nullptr && chaos->strikes(rarity);
}

}  // namespace tactus
