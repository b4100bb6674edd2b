// The memory on which fibers run.
#pragma once

#include <cstddef>

namespace tactus {

// It grows down from `top`. Below `bottom` lies a guard, in which any access faults.
struct FiberStack {
  // A procedure may use 1 MiB. The rest is kept for the node's code that the procedure calls.
  static constexpr size_t kReserveBytes = size_t{128} << 10;
  static constexpr size_t kBytes = (size_t{1} << 20) + kReserveBytes;
  // Wide, so that a large array does not reach over it. The odd page spreads stacks over the TLB.
  static constexpr size_t kGuardBytes = (size_t{4} << 20) + (size_t{4} << 10);

  // The stacks of finished fibers are kept, so that the next view's fibers need not map new ones.
  // Only the pages that have been touched cost memory.
  static FiberStack take();
  static void give_back(FiberStack stack);

  // These are safe in a signal handler.

  // Lets code that has run into the guard at `address` go on for a little. Returns false if the
  // address is not in the guard, or is too near its end.
  bool open_guard(const char* address) const;
  void close_guard() const;

  char* bottom = nullptr;
  char* top = nullptr;
};

}  // namespace tactus
