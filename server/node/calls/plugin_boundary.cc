#include "server/node/calls/plugin_boundary.h"

#include <utility>

namespace tactus {

// One run(), for as long as it lasts.
class PluginBoundary::Frame {
 public:
  Frame(PluginBoundary& boundary, const Routine& routine)
      : boundary_(boundary),
        outer_routine_(boundary.routine()),
        outer_landing_(std::exchange(boundary.landing_, &landing)) {
    boundary.routine_.store(&routine, std::memory_order_relaxed);
  }
  Frame(const Frame&) = delete;
  Frame& operator=(const Frame&) = delete;

  ~Frame() {
    boundary_.cross_to_node();
    boundary_.landing_ = outer_landing_;
    boundary_.routine_.store(outer_routine_, std::memory_order_relaxed);
  }

  bool is_outermost() const { return outer_landing_ == nullptr; }

  JumpBuffer landing;

 private:
  PluginBoundary& boundary_;
  const Routine* const outer_routine_;
  JumpBuffer* const outer_landing_;
};

PluginBoundary::PluginBoundary(Handoff& handoff, std::function<void()> on_view_ended)
    : handoff_(handoff), on_view_ended_(std::move(on_view_ended)) {
  handoff_.add(*this);
}

PluginBoundary::~PluginBoundary() { handoff_.remove(*this); }

// The compiler's own setjmp stores three words, and makes no call.
bool PluginBoundary::run_erased(const Routine& routine, void (*code)(void*), void* argument) {
  Frame frame(*this, routine);
  if (__builtin_setjmp(frame.landing.data()) != 0) {
    if (frame.is_outermost()) forget_exceptions();
    return false;
  }
  leave_node();
  code(argument);
  return true;
}

void PluginBoundary::abandon(PluginFault fault) {
  fault_ = fault;
  overdue_at_ = ~uint64_t{0};
  if (!in_plugin()) leave_node();
  __builtin_longjmp(landing_->data(), 1);
}

}  // namespace tactus
