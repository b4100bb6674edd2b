// Decides when a connection that stays open has stopped working, as it does behind a firewall or a
// relay that has forgotten it.
#pragma once

#include <cstdint>
#include <optional>
#include <utility>

namespace tactus {

// Silence alone proves nothing, since the node may be paused or its host overloaded. So the
// connection is given up only if a second one to the same node, the spare, works while it does not.
//
// Time is counted in looks, which its owner makes at a steady pace. A stall of the client itself
// therefore counts as one.
class SilenceWatch {
 public:
  enum class Step {
    kAlive,  // Any spare may be closed.
    kWait,
    kProbe,    // Ask for a sign of life.
    kDial,     // Open a spare, unless there is one.
    kReplace,  // Use the spare.
  };

  Step look(uint64_t signs_of_life) {
    if (std::exchange(signs_, signs_of_life) != signs_of_life) {
      quiet_looks_ = 0;
      note_spare_closed();
      return Step::kAlive;
    }
    ++quiet_looks_;
    if (spare_opened_at_) {
      return quiet_looks_ - *spare_opened_at_ > kLooksBesideSpare ? Step::kReplace : Step::kWait;
    }
    if (quiet_looks_ == kLooksBeforeProbe) return Step::kProbe;
    return quiet_looks_ >= kLooksBeforeSpare ? Step::kDial : Step::kWait;
  }

  void note_spare_opened() { spare_opened_at_ = quiet_looks_; }
  void note_spare_closed() { spare_opened_at_.reset(); }

 private:
  static constexpr uint64_t kLooksBeforeProbe = 2;
  static constexpr uint64_t kLooksBeforeSpare = 5;
  // A node that wakes from a pause answers both connections, in either order.
  static constexpr uint64_t kLooksBesideSpare = 4;

  uint64_t signs_ = 0;
  uint64_t quiet_looks_ = 0;
  std::optional<uint64_t> spare_opened_at_;
};

}  // namespace tactus
