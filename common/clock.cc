#include "common/clock.h"

#include <ctime>

namespace tactus {
namespace {

class HostClock final : public Clock {
 public:
  Instant now() const override {
    timespec time{};
    clock_gettime(CLOCK_BOOTTIME, &time);
    return Instant(std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec));
  }
};

}  // namespace

const Clock& host_clock() {
  static const HostClock clock;
  return clock;
}

}  // namespace tactus
