#include "server/txn/region.h"

#include <cpuid.h>
#include <immintrin.h>

namespace tactus {
namespace {

class RtmRegion final : public Region {
 public:
  [[gnu::target("rtm")]] bool begin() override { return _xbegin() == _XBEGIN_STARTED; }
  bool survives() override { return true; }
  [[gnu::target("rtm")]] void end() override { _xend(); }
};

// Atomic because a simulation has one thread, and a region switches no fiber.
class ModelRegion final : public Region {
 public:
  explicit ModelRegion(Chaos& chaos) : chaos_(chaos) {}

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
  RtmRegion region;
  for (int probe = 0; probe < kProbes; ++probe) {
    if (!region.begin()) continue;
    region.end();
    return true;
  }
  return false;
}

}  // namespace

bool rtm_works() {
  static const bool works = probe_rtm();
  return works;
}

std::unique_ptr<Region> make_region(bool wanted, Chaos* chaos) {
  if (chaos != nullptr)
    return chaos->models_rtm() ? std::make_unique<ModelRegion>(*chaos) : nullptr;
  return wanted && rtm_works() ? std::make_unique<RtmRegion>() : nullptr;
}

}  // namespace tactus
