#include "server/epoch/gate.h"

#include <algorithm>

#include "common/log.h"

namespace tactus {

EpochGate::EpochGate(std::atomic<uint64_t>& entered, unsigned workers, GateListener& listener,
                     WrittenEpochs stored, Chaos* chaos)
    : entered_(entered),
      workers_(workers),
      listener_(listener),
      chaos_(chaos),
      written_(stored),
      drained_(workers) {}

void EpochGate::settle_at(const EpochCut& cut) {
  const std::lock_guard lock(mutex_);
  written_ = {cut.last, cut.last};
  voted_ = committed_ = peers_voted_ = previous(cut.next);
  entered_.store(raw(cut.next));
  wanted_ = asked_ = Epoch{};
  closing_ = {};
  draining_ = false;
  drained_.assign(workers_, false);
}

void EpochGate::start(const ClusterView& view, Epoch ceiling) {
  const std::lock_guard lock(mutex_);
  view_ = view.number();
  alone_ = view.peers().empty();
  direct_ = view.is_direct();
  ceiling_ = ceiling;
  frozen_ = false;
}

void EpochGate::advance(Epoch committed, bool prepare, Epoch ceiling, bool drain) {
  const std::lock_guard lock(mutex_);
  if (frozen_) return;
  ceiling_ = std::max(ceiling_, ceiling);
  // A drain always ends in a new view, so a late message from before it cannot lift it.
  if (drain && !draining_.exchange(true)) listener_.wake_workers();
  if (alone_) {
    close_if_due();
    if (drained()) send_vote();
    return;
  }
  commit(committed);
  close_if_due();
  if (!prepare) return;
  asked_ = std::max(asked_, next(committed));
  if (voted() > committed) {
    send_vote();
  } else if (!direct_ || next(next(committed)) < ceiling_) {
    // Members that close epochs themselves may be ahead of the coordinator, and at the ceiling.
    open(next(next(committed)));
  }
}

void EpochGate::freeze() {
  const std::lock_guard lock(mutex_);
  frozen_ = true;
  log_ready_ = false;
}

bool EpochGate::frozen() const {
  const std::lock_guard lock(mutex_);
  return frozen_;
}

WrittenEpochs EpochGate::written() const {
  const std::lock_guard lock(mutex_);
  return written_;
}

std::pair<Epoch, Epoch> EpochGate::committed_and_written() const {
  const std::lock_guard lock(mutex_);
  return {committed(), written_.committed};
}

Epoch EpochGate::wanted() const {
  const std::lock_guard lock(mutex_);
  return wanted_ > committed() ? wanted_ : Epoch{};
}

void EpochGate::want(Epoch epoch) {
  const std::lock_guard lock(mutex_);
  if (frozen_ || epoch <= wanted_) return;
  wanted_ = epoch;
  if (direct_) {
    close_if_due();
  } else if (epoch == entered() && next(voted()) == epoch) {
    // In the other cases the epoch is already closing, or the node's next vote will ask for it.
    listener_.send_want(view_, epoch);
  }
}

void EpochGate::set_drained(unsigned worker, bool drained_now) {
  const std::lock_guard lock(mutex_);
  drained_[worker] = drained_now;
  if (alone_ && !frozen_ && drained()) send_vote();
}

void EpochGate::on_peers_voted(Epoch epoch) {
  const std::lock_guard lock(mutex_);
  if (frozen_ || epoch <= peers_voted_) return;
  peers_voted_ = epoch;
  count_votes();
}

void EpochGate::on_gathered(Epoch epoch, bool wrote, const std::vector<std::string_view>& chunks) {
  const std::lock_guard lock(mutex_);
  TACTUS_CHECK(epoch == next(voted()));
  closing_.epoch = epoch;
  closing_.wrote |= wrote;
  closing_.chunks.insert(closing_.chunks.end(), chunks.begin(), chunks.end());
  if (++closing_.gathered < workers_ || !closing_.wrote || frozen_) return;
  log_ready_ = true;
  listener_.wake_log();
}

bool EpochGate::pool_early(std::vector<WriteRecord>& early) {
  const std::lock_guard lock(mutex_);
  closing_.early.insert(closing_.early.end(), early.begin(), early.end());
  early.clear();
  if (++closing_.pooled < workers_) return false;
  early.swap(closing_.early);
  return true;
}

void EpochGate::on_applied() {
  const std::lock_guard lock(mutex_);
  closing_.applied = true;
  vote_if_ready();
}

std::optional<LogTask> EpochGate::take_log_task() {
  const std::lock_guard lock(mutex_);
  if (!std::exchange(log_ready_, false)) return std::nullopt;
  log_busy_ = true;
  return LogTask{closing_.epoch, written_.committed, std::move(closing_.chunks)};
}

void EpochGate::on_synced(Epoch epoch) {
  const std::lock_guard lock(mutex_);
  log_busy_ = false;
  written_.prepared = epoch;
  closing_.synced = true;
  reach(chaos_, "epoch.synced");
  vote_if_ready();
}

bool EpochGate::log_at_rest() const {
  const std::lock_guard lock(mutex_);
  return !log_busy_;
}

void EpochGate::enter_later(Epoch epoch) {
  const std::lock_guard lock(mutex_);
  open(epoch);
}

void EpochGate::open(Epoch epoch) {
  if (epoch <= entered()) return;
  // No node enters epoch e until e - 2 has committed, so entering it is news of that commit.
  commit(previous(previous(epoch)));
  entered_.store(raw(epoch));
  listener_.wake_workers();
}

void EpochGate::commit(Epoch epoch) {
  if (epoch <= committed()) return;
  TACTUS_CHECK(epoch <= voted());
  if (written_.prepared <= epoch) written_.committed = written_.prepared;
  committed_.store(epoch, std::memory_order_release);
  reach(chaos_, "epoch.committed");
  listener_.wake_workers();
}

void EpochGate::vote_if_ready() {
  if (frozen_ || !closing_.applied || (closing_.wrote && !closing_.synced)) return;
  voted_ = closing_.epoch;
  reach(chaos_, "epoch.voted");
  closing_ = {};
  if (!direct_ || asked_ == voted()) send_vote();
  if (!direct_) return;
  if (!alone_) listener_.wake_workers();  // A worker carries the vote to the peers.
  count_votes();
}

void EpochGate::send_vote() {
  listener_.send_vote(view_, voted(), !direct_ && wanted_ > voted(), drained());
}

void EpochGate::count_votes() {
  commit(alone_ ? voted() : std::min(voted(), peers_voted_));
  close_if_due();
}

void EpochGate::close_if_due() {
  if (!direct_) return;
  const Epoch open_epoch = entered();
  if (next(open_epoch) == ceiling_) reach(chaos_, "epoch.at_ceiling");
  if (wanted_ == open_epoch && next(committed()) == open_epoch && next(open_epoch) < ceiling_) {
    open(next(open_epoch));
  }
}

bool EpochGate::drained() const {
  return std::find(drained_.begin(), drained_.end(), false) == drained_.end();
}

}  // namespace tactus
