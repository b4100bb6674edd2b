#include "tests/coordinator/scripted_node.h"

#include <algorithm>

#include "common/log.h"

namespace tactus {
namespace {

using std::chrono::milliseconds;

bool aborts(const control::View& view, uint64_t epoch) {
  return std::ranges::any_of(view.cuts(), [&](const control::Cut& cut) {
    return cut.last() < epoch && epoch < cut.next();
  });
}

}  // namespace

ScriptedNode::ScriptedNode(uint32_t id, uint64_t incarnation, const Clock& clock,
                           std::unique_ptr<CoordinatorLink> link, ScriptedDisk& disk,
                           GroundTruth& truth)
    : id_(id),
      incarnation_(incarnation),
      clock_(clock),
      link_(std::move(link)),
      disk_(disk),
      truth_(truth) {}

void ScriptedNode::poll() {
  control::CoordinatorMessage message;
  for (CoordinatorLink::Event event{};
       (event = link_->receive(message)) != CoordinatorLink::Event::kNothing;) {
    if (event == CoordinatorLink::Event::kConnected) {
      last_ping_ = clock_.now();
      say_hello();
    } else if (message.incarnation() == incarnation_ && message.term() >= term_) {
      term_ = message.term();
      handle(message);
    }
  }
  const Instant now = clock_.now();
  if (now - last_ping_ > milliseconds(2000)) link_->reconnect();
  if (now - std::max(last_ping_, last_hello_) > milliseconds(300)) say_hello();
  if (running() && now >= rebuild_end_) finish_rebuild();
}

void ScriptedNode::handle(const control::CoordinatorMessage& message) {
  if (message.has_ping()) on_ping(message.ping());
  if (message.has_refuse()) refusal = message.refuse().reason();
  if (message.has_dismiss()) dismissed = true;
  if (disk_hangs) return;
  if (message.has_freeze()) on_freeze(message.freeze().view());
  if (message.has_install()) on_install(message.install().view());
  if (message.has_start()) on_start(message.start());
  if (message.has_advance()) on_advance(message.advance());
}

void ScriptedNode::say_hello() {
  last_hello_ = clock_.now();
  control::NodeMessage message;
  message.mutable_hello()->set_cluster_id(disk_.cluster_id);
  message.mutable_hello()->set_disk_id(disk_.id);
  message.mutable_hello()->set_memory_limit(memory_limit);
  message.mutable_hello()->set_zone(zone);
  control::FolderState& folder = *message.mutable_hello()->mutable_folder();
  folder.set_record(disk_.record);
  folder.set_stored_view(disk_.view);
  folder.set_started_view(started_);
  folder.set_prepared(disk_.prepared);
  message.mutable_hello()->mutable_agreed()->insert(agreed.begin(), agreed.end());
  send(message);
}

void ScriptedNode::on_ping(const control::Ping& ping) {
  last_ping_ = clock_.now();
  control::NodeMessage message;
  control::Pong& pong = *message.mutable_pong();
  pong.set_ping_sent_ns(ping.sent_ns());
  pong.set_node_ns(clock_.now().time_since_epoch().count());
  pong.set_leaving(leaving);
  pong.set_refusal_cause(refusal_cause);
  pong.set_sync_ns(sync_time.count());
  pong.set_pending_sync_ns(pending_sync.count());
  for (const auto& [partition, epochs] : disk_.copies) {
    if (ping.wants_sizes())
      (*pong.mutable_partition_bytes())[partition] = partition_bytes[partition];
  }
  if (running()) {
    pong.set_view(started_);
    pong.set_committed(committed_);
    pong.set_wanted(wanted_ > committed_ ? wanted_ : 0);
    pong.set_rebuilt(rebuilding_.empty());
    pong.set_wants_new_view(wants_new_view);
    for (const uint32_t peer : view_.members()) {
      if (truth_.broken_paths.contains(std::minmax(id_, peer))) pong.add_unreachable(peer);
    }
  }
  send(message);
}

void ScriptedNode::on_freeze(uint64_t view) {
  if (view < view_.number()) return;
  frozen_ = std::max(frozen_, view);
  control::NodeMessage message;
  control::Frozen& frozen = *message.mutable_frozen();
  frozen.set_view(view);
  frozen.set_prepared(disk_.prepared);
  // A process knows of commits that its log does not show yet.
  const bool last_is_committed = started_ != 0 && disk_.prepared <= committed_;
  frozen.set_committed(last_is_committed ? disk_.prepared : disk_.committed);
  frozen.set_started_view(started_);
  frozen.set_stored_view(disk_.view);
  send(message);
}

void ScriptedNode::on_install(const control::View& view) {
  if (view.number() <= frozen_ || view.number() < view_.number()) return;
  if (view.number() > view_.number()) {
    EpochSet survivors;
    for (const auto& [epoch, writes] : truth_.has_writes) {
      if (!writes || epoch >= view.cuts().rbegin()->next()) continue;
      (aborts(view, epoch) ? truth_.aborted : survivors).insert(epoch);
    }
    for (const uint64_t epoch : truth_.acknowledged) TACTUS_CHECK(!aborts(view, epoch));
    for (const uint64_t epoch : survivors) TACTUS_CHECK(!truth_.aborted.contains(epoch));
    view_ = view;
    rebuilding_.clear();
    for (int partition = 0; partition < view.partitions_size(); ++partition) {
      install_copy(partition, view.partitions(partition), survivors);
      const bool primary = view.partitions(partition).complete(0) == id_;
      TACTUS_CHECK(!primary || std::ranges::count(view.everywhere().complete(), id_) == 1);
    }
    install_copy(view.partitions_size(), view.everywhere(), survivors);
    disk_.cluster_id = view.cluster_id();
    disk_.view = view.number();
    disk_.record = view.record();
  }
  control::NodeMessage message;
  message.mutable_ready()->set_view(view.number());
  message.mutable_ready()->set_card(std::to_string(id_));
  send(message);
}

void ScriptedNode::install_copy(int partition, const control::Placement& placement,
                                const EpochSet& survivors) {
  if (std::ranges::count(placement.complete(), id_) != 0) {
    EpochSet& held = disk_.copies[partition];
    std::erase_if(held, [&](uint64_t epoch) { return aborts(view_, epoch); });
    TACTUS_CHECK(held == survivors);
    return;
  }
  disk_.copies.erase(partition);
  if (std::ranges::count(placement.rebuilding(), id_) != 0) rebuilding_[partition] = survivors;
}

void ScriptedNode::on_start(const control::Start& start) {
  if (start.view() != view_.number() || start.view() <= std::max(frozen_, started_)) return;
  for (const uint32_t peer : view_.members()) {
    TACTUS_CHECK(start.cards().at(peer) == std::to_string(peer));
  }
  started_ = start.view();
  ceiling_ = start.ceiling();
  committed_ = voted_ = view_.cuts().rbegin()->next() - 1;
  wanted_ = 0;
  draining_ = false;
  rebuild_end_ = clock_.now() + milliseconds(250);
}

void ScriptedNode::on_advance(const control::Advance& advance) {
  if (!running() || advance.view() != started_) return;
  ceiling_ = std::max(ceiling_, advance.ceiling());
  draining_ = draining_ || advance.drain();
  TACTUS_CHECK(advance.committed() <= std::max(voted_, committed_));
  commit(advance.committed());
  const bool alone = view_.members_size() == 1;
  if (alone ? !draining_ : !advance.prepare()) return;

  const uint64_t epoch = advance.committed() + 1;
  if (!alone && epoch > voted_) prepare(epoch);
  control::NodeMessage message;
  control::Vote& vote = *message.mutable_vote();
  vote.set_view(started_);
  vote.set_epoch(epoch);
  vote.set_want_next(wanted_ > epoch);
  vote.set_drained(draining_ && (alone || wanted_ <= epoch));
  send(message);
}

void ScriptedNode::write() {
  if (!running() || draining_ || wanted_ > committed_) return;
  wanted_ = std::max(voted_, committed_) + 1;
  if (truth_.has_writes.contains(wanted_)) ++wanted_;  // Another node has closed it.
  TACTUS_CHECK(wanted_ < ceiling_);
  truth_.wished.insert(wanted_);
  if (view_.members_size() == 1) {
    prepare(wanted_);
    return commit(wanted_);
  }
  control::NodeMessage message;
  message.mutable_want()->set_view(started_);
  message.mutable_want()->set_epoch(wanted_);
  send(message);
}

void ScriptedNode::prepare(uint64_t epoch) {
  voted_ = epoch;
  if (!truth_.has_writes.try_emplace(epoch, truth_.wished.contains(epoch)).first->second) return;
  for (auto& [partition, held] : disk_.copies) held.insert(epoch);
  for (auto& [partition, held] : rebuilding_) held.insert(epoch);
  const bool same_view = disk_.prepared >= view_.cuts().rbegin()->next();
  disk_.committed = same_view ? disk_.prepared : view_.cuts().rbegin()->last();
  disk_.prepared = epoch;
}

void ScriptedNode::commit(uint64_t epoch) {
  for (; committed_ < epoch; ++committed_) {
    if (!truth_.has_writes.at(committed_ + 1)) continue;
    TACTUS_CHECK(!truth_.aborted.contains(committed_ + 1));
    truth_.acknowledged.insert(committed_ + 1);
  }
}

void ScriptedNode::finish_rebuild() {
  truth_.rebuilds += rebuilding_.size();
  disk_.copies.merge(rebuilding_);
  rebuild_end_ = kNever;
}

void ScriptedNode::send(control::NodeMessage& message) {
  message.set_node(id_);
  message.set_incarnation(incarnation_);
  link_->send(message);
}

}  // namespace tactus
