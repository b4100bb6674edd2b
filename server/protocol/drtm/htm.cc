#include "server/protocol/drtm/htm.h"

#include <cpuid.h>
#include <immintrin.h>

namespace tactus {
namespace {

class Rtm final : public Htm {
 public:
  [[gnu::target("rtm")]] bool begin() override { return _xbegin() == _XBEGIN_STARTED; }
  bool survives() override { return true; }
  [[gnu::target("rtm")]] void end() override { _xend(); }
};

// It is atomic because a simulation has one thread, and a Region ends before its fiber switches.
class ModelHtm final : public Htm {
 public:
  explicit ModelHtm(Chaos& chaos) : chaos_(chaos) {}

  bool begin() override { return survives(); }
  bool survives() override { return !chaos_.strikes(Rarity::kRegionAbort); }
  void end() override {}

 private:
  Chaos& chaos_;
};

bool probe_rtm() {
  constexpr unsigned kAlwaysAbort = 1U << 11;  // CPUID.(EAX=7,ECX=0):EDX.
  constexpr int kProbes = 100;                 // An interrupt aborts one.
  unsigned eax = 0;
  unsigned ebx = 0;
  unsigned ecx = 0;
  unsigned edx = 0;
  if (__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) == 0) return false;
  if ((ebx & bit_RTM) == 0 || (edx & kAlwaysAbort) != 0) return false;
  Rtm rtm;
  for (int probe = 0; probe < kProbes; ++probe) {
    if (!rtm.begin()) continue;
    rtm.end();
    return true;
  }
  return false;
}

}  // namespace

bool rtm_works() {
  static const bool works = probe_rtm();
  return works;
}

std::unique_ptr<Htm> make_htm(bool wanted, Chaos* chaos) {
  if (chaos != nullptr) return chaos->models_rtm() ? std::make_unique<ModelHtm>(*chaos) : nullptr;
  return wanted && rtm_works() ? std::make_unique<Rtm>() : nullptr;
}

}  // namespace tactus
