// A clock that moves only when a test moves it.
#pragma once

#include "common/clock.h"

namespace tactus {

class ManualClock final : public Clock {
 public:
  Instant now() const override { return time; }

  Instant time{std::chrono::seconds(1)};
};

}  // namespace tactus
