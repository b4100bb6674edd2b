// Finding streams that have fallen silent, and replacing them.
#include "client/dispatch/core.h"

namespace tactus {

void DispatchCore::watch(Link& link, Instant from) {
  link.next_look = from + limits_.look_period;
  sweep_by(link.next_look);
}

// A watch outlasts the calls that began it, so that calls with short timeouts recover too. With no
// call in flight it ends at a sign of life, or when no spare can be opened either.
void DispatchCore::look_at(uint32_t node, Link& link, Instant now) {
  link.next_look = link.stream != nullptr ? now + limits_.look_period : kNever;
  if (link.stream == nullptr) return;
  switch (link.silence.look(link.stream->signs_of_life())) {
    case SilenceWatch::Step::kAlive:
      close_spare(link);
      if (calls_.size() == 0) link.next_look = kNever;
      break;
    case SilenceWatch::Step::kWait:
      break;
    case SilenceWatch::Step::kProbe:
      link.stream->probe();
      break;
    case SilenceWatch::Step::kDial:
      if (link.spare == nullptr) link.spare = host_.open(link.address);
      break;
    case SilenceWatch::Step::kReplace: {
      reach(chaos_, "client.replaces_silent_stream");
      std::shared_ptr<NodeStream> spare = std::move(link.spare);
      close_link(node, "its connection fell silent, although a new one works", now);
      link.stream = std::move(spare);
      link.writable = true;
      break;
    }
  }
}

void DispatchCore::handle_spare(const StreamEvent& event) {
  for (auto& [node, link] : links_) {
    if (link.spare != event.stream) continue;
    if (event.kind == StreamEvent::Kind::kOpened) return link.silence.note_spare_opened();
    close_spare(link);
    if (calls_.size() == 0) link.next_look = kNever;
  }
}

void DispatchCore::close_spare(Link& link) {
  if (link.spare != nullptr) std::exchange(link.spare, nullptr)->cancel();
  link.silence.note_spare_closed();
}

}  // namespace tactus
