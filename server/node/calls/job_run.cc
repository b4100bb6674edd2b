#include "server/node/calls/job_run.h"

#include "common/log.h"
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

template <typename Step>
void JobRun::guarded(Step step) {
  try {
    step();
  } catch (const std::exception& thrown) {
    stop({ErrorCode::kAborted, fmt::format("the job threw: {}", thrown.what())});
  } catch (...) {
    stop({ErrorCode::kAborted, "the job threw something that is not a std::exception"});
  }
}

JobRun::JobRun(Call& call, const JobHost& host) : call_(call), host_(host) {
  guarded([&] {
    auto made = call.routine->job(host, call.args);
    if (!made.ok()) return stop(made.error());
    job_ = std::move(made).value();
    if (!job_) return stop({ErrorCode::kAborted, "the job's factory made no job"});
    window_ = std::clamp<size_t>(job_->window(), 1, kMaxWindow);
  });
}

Call* JobRun::next() {
  if (room() == 0) return nullptr;
  JobCall wanted;
  asked_in_vain_ = true;
  guarded([&] { asked_in_vain_ = !job_->next(wanted); });
  if (asked_in_vain_) return nullptr;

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
  slot.issued = host_.now();
  slot.call.arrived = Instant(slot.issued);
  reset_reply(slot.call);
  slot.call.procedure = keep(wanted.procedure);
  slot.call.args = slot.args;
  slot.held_bytes = sizeof slot + slot.text.capacity() + slot.call.value.capacity() +
                    slot.args.capacity() * sizeof(std::string_view);
  held_bytes_ += slot.held_bytes;
  ++awaited_;
  return &slot.call;
}

bool JobRun::finish_if_done() {
  if (!stopped_ && Instant(host_.now()) > call_.deadline) {
    stop({ErrorCode::kUnknownOutcome, "the job was still running at its deadline"});
  }
  if (awaited_ > 0 || room() > 0) return false;
  if (!stopped_) {
    guarded([&] {
      auto result = job_->finish();
      if (!result.ok()) return stop(result.error());
      if (result->size() > kMaxResultBytes) {
        return stop(input::too_large("the job's result", result->size(), kMaxResultBytes));
      }
      call_.value = std::move(result).value();
    });
  }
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
  const Duration now = host_.now();
  for (size_t ahead = kRepliesAhead; Call * reply : calls) {
    if (ahead < calls.size()) prefetch_line(calls[ahead++]->value.data());
    Slot& slot = slots_[reply->tag];
    call_.epoch = std::max(call_.epoch, reply->epoch);
    if (!stopped_) {
      guarded([&] {
        job_->on_reply({slot.job_tag, reply->error ? &*reply->error : nullptr, reply->value,
                        reply->conflicts, now - slot.issued});
      });
    }
    held_bytes_ -= slot.held_bytes;
    if (slot.held_bytes > 2 * kKeptBytes || reply->charged_bytes != 0) [[unlikely]]
      shed(slot);
    free_.push_back(&slot);
  }
  awaited_ -= calls.size();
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
