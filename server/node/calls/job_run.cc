#include "server/node/calls/job_run.h"

#include "common/log.h"
#include "common/routing.h"
#include "server/node/calls/dispatcher.h"
#include "server/procedure/input_check.h"
#include "server/procedure/procedure_registry.h"
#include "server/store/racy.h"

namespace tactus {
namespace {

constexpr size_t kMaxWindow = size_t{1} << 16;
constexpr size_t kRepliesAhead = 8;
constexpr size_t kMaxPrefetchBytes = 1024;
// A slot keeps a request's or a result's memory up to this size for its next call.
constexpr size_t kKeptBytes = 4096;

void prefetch_start(const char* bytes, size_t size) {
  prefetch_bytes(bytes, std::clamp<size_t>(size, 1, kMaxPrefetchBytes));
}

}  // namespace

void reset_reply(Call& call) {
  call.refusal = Refusal::kNone;
  call.error.reset();
  call.value.clear();
  call.epoch = call.own_snapshot = Epoch{};
  call.conflicts = 0;
  call.settled = false;
  call.routine = nullptr;
}

JobRun::JobRun(Call& call, Dispatcher& dispatcher)
    : call_(call),
      routine_(*call.routine),
      dispatcher_(dispatcher),
      boundary_(dispatcher.handoff()) {}

std::chrono::nanoseconds JobRun::now() const { return dispatcher_.polled_at().time_since_epoch(); }

bool JobRun::owns(const TableOptions& table, std::string_view key) const {
  const Placement& placement =
      (*view_)[partition_of(table, key, hash_key(key), view_->partition_count())];
  return placement.role == Role::kPrimary && placement.worker == dispatcher_.worker();
}

template <typename Code>
void JobRun::guarded(Code code) {
  if (view_ != dispatcher_.view()) view_ = dispatcher_.view();
  busy_ = true;
  const bool returned = boundary_.run(routine_, [&] {
    try {
      code();
    } catch (const std::exception& thrown) {
      stop({ErrorCode::kAborted, fmt::format("the job threw: {}", thrown.what())});
    } catch (...) {
      stop({ErrorCode::kAborted, "the job threw something that is not a std::exception"});
    }
  });
  busy_ = false;
  if (returned) [[likely]]
    return;
  std::ignore = job_.release();  // Its destructor could crash too.
  stop(dispatcher_.disabled().note_crash(routine_, boundary_.fault()));
}

void JobRun::leave_if_view_ended() {
  if (!boundary_.outlived_view()) [[likely]]
    return;
  boundary_.forget_view();
  throw Cancelled{};
}

bool JobRun::step() {
  if (busy_) return false;
  if (!stopped_ && dispatcher_.is_disabled(routine_))
    stop(dispatcher_.disabled().error_for(routine_));
  if (!std::exchange(started_, true) && !stopped_) start();
  while (!answered_.empty()) deliver_replies();
  const bool done = finish_if_done();
  leave_if_view_ended();
  return done;
}

void JobRun::start() {
  guarded([&] {
    auto made = routine_.job(*this, call_.args);
    if (!made.ok()) return stop(made.error());
    job_ = std::move(made).value();
    if (!job_) return stop({ErrorCode::kAborted, "the job's factory made no job"});
    window_ = std::clamp<size_t>(job_->window(), 1, kMaxWindow);
  });
}

Call* JobRun::next() {
  if (room() == 0) return nullptr;
  JobCall wanted;
  guarded([&] {
    asked_in_vain_ = !job_->next(wanted);
    if (asked_in_vain_) return;
    touch(wanted.procedure);
    std::ranges::for_each(wanted.args, touch);
  });
  Call* const call = asked_in_vain_ || stopped_ ? nullptr : &issue(wanted);
  if (call != nullptr && boundary_.outlived_view()) dispatcher_.put_back(*call);
  leave_if_view_ended();
  return call;
}

Call& JobRun::issue(const JobCall& wanted) {
  Slot& slot = free_slot();
  size_t bytes = wanted.procedure.size();
  for (const std::string_view arg : wanted.args) bytes += arg.size();
  char* at = slot.text.room(bytes);
  const auto keep = [&at](std::string_view text) {
    const char* const start = std::exchange(at, write_raw(at, text));
    return std::string_view(start, text.size());
  };
  slot.args.clear();
  for (const std::string_view arg : wanted.args) slot.args.push_back(keep(arg));
  slot.job_tag = wanted.tag;
  slot.issued = now();
  slot.call.arrived = Instant(slot.issued);
  reset_reply(slot.call);
  slot.call.procedure = keep(wanted.procedure);
  slot.call.args = slot.args;
  slot.held_bytes = sizeof slot + slot.text.capacity() + slot.call.value.capacity() +
                    slot.args.capacity() * sizeof(std::string_view);
  held_bytes_ += slot.held_bytes;
  ++awaited_;
  return slot.call;
}

bool JobRun::finish_if_done() {
  if (!stopped_ && dispatcher_.polled_at() > call_.deadline) {
    stop({ErrorCode::kUnknownOutcome, "the job was still running at its deadline"});
  }
  if (awaited_ > 0 || room() > 0) return false;
  if (!stopped_ && job_) {
    guarded([&] {
      auto result = job_->finish();
      if (!result.ok()) return stop(result.error());
      if (result->size() > kMaxResultBytes) {
        return stop(input::too_large("the job's result", result->size(), kMaxResultBytes));
      }
      call_.value = std::move(result).value();
    });
  }
  if (job_) guarded([&] { job_.reset(); });
  asked_in_vain_ = true;
  call_.settled = true;
  return true;
}

void JobRun::stop(Error error) {
  if (std::exchange(stopped_, true)) return;
  // These codes promise that nothing happened, and some of the job's calls may have committed.
  const bool denies_effects = error.code == ErrorCode::kConflict ||
                              error.code == ErrorCode::kTooOld ||
                              error.code == ErrorCode::kUnavailable;
  if (denies_effects && !slots_.empty()) error.code = ErrorCode::kUnknownOutcome;
  call_.error = std::move(error);
}

void JobRun::on_replies(std::span<Call* const> calls) {
  answered_.insert(answered_.end(), calls.begin(), calls.end());
}

void JobRun::deliver_replies() {
  delivering_.swap(answered_);
  const Duration answered_at = now();
  if (!stopped_) {
    guarded([&] {
      for (size_t ahead = kRepliesAhead; const Call* reply : delivering_) {
        if (ahead < delivering_.size()) prefetch_line(delivering_[ahead++]->value.data());
        const Slot& slot = slots_[reply->tag];
        job_->on_reply({slot.job_tag, reply->error ? &*reply->error : nullptr, reply->value,
                        reply->conflicts, answered_at - slot.issued});
      }
    });
  }
  for (const Call* reply : delivering_) {
    Slot& slot = slots_[reply->tag];
    call_.epoch = std::max(call_.epoch, reply->epoch);
    held_bytes_ -= slot.held_bytes;
    if (slot.held_bytes > 2 * kKeptBytes || reply->charged_bytes != 0) [[unlikely]]
      shed(slot);
    free_.push_back(&slot);
  }
  awaited_ -= delivering_.size();
  delivering_.clear();
  asked_in_vain_ = false;
}

void JobRun::shed(Slot& slot) {
  Call& call = slot.call;
  if (call.charged_bytes != 0) call.replies->change(std::exchange(call.charged_bytes, 0), 0);
  std::string().swap(call.value);
  call.error.reset();
  slot.text = {};
  slot.args = std::vector<std::string_view>();
}

JobRun::Slot& JobRun::free_slot() {
  if (!free_.empty()) {
    Slot& slot = *free_.back();
    free_.pop_back();
    // A slot has left the cache by the time that its epoch has committed.
    if (free_.size() >= 2) {
      prefetch_bytes(free_[free_.size() - 2], sizeof(Slot));
      const Slot& soon = *free_.back();
      prefetch_line(soon.args.data());
      prefetch_start(soon.text.view().data(), soon.text.capacity());
      prefetch_start(soon.call.value.data(), soon.call.value.size());
    }
    return slot;
  }
  Slot& slot = slots_.emplace_back();
  slot.call.owner = this;
  slot.call.tag = slots_.size() - 1;
  slot.call.deadline = call_.deadline;
  slot.call.privilege = call_.privilege;
  slot.call.replies = call_.replies;
  slot.call.uncharged_bytes = kKeptBytes;
  return slot;
}

}  // namespace tactus
