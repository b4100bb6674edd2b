#include "server/coordinator/metadata/etcd_metadata.h"

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <utility>

#include "common/ids.h"
#include "common/log.h"
#include "server/coordinator/metadata/etcd_client.h"

namespace tactus {
namespace {

using EtcdEntry = EtcdClient::Entry;
using Lease = EtcdClient::Lease;

constexpr Duration kCallTimeout = std::chrono::seconds(1);
constexpr Duration kLeaderPeriod = std::chrono::milliseconds(300);
constexpr Duration kFollowerPeriod = std::chrono::milliseconds(100);

std::string encode(const CoordinatorPresence& presence) {
  return fmt::format("{} {}", presence.pid, presence.address);
}

CoordinatorPresence decode(const std::string& value) {
  return {.address = value.substr(value.find(' ') + 1),
          .pid = static_cast<uint32_t>(std::strtoul(value.c_str(), nullptr, 10))};
}

// Each coordinator holds a ballot: a key that lives as long as its lease. The oldest ballot leads,
// and the revision that created it is the term. Every write is on condition that the ballot still
// exists, so safety rests on no clock.
class EtcdMetadata final : public MetadataStore {
 public:
  EtcdMetadata(const EtcdOptions& options, CoordinatorPresence self)
      : etcd_(options.servers, kCallTimeout, options.credentials),
        record_key_(options.prefix + "/record"),
        ballots_(options.prefix + "/coordinators"),
        lifetime_(std::chrono::ceil<std::chrono::seconds>(options.lease)),
        self_(std::move(self)),
        campaigner_([this] { campaign(); }) {}

  ~EtcdMetadata() override {
    {
      const std::lock_guard lock(mutex_);
      stopping_ = true;
    }
    changed_.notify_one();
    campaigner_.join();
  }

  uint64_t term() override {
    const std::lock_guard lock(mutex_);
    return lease_holds() ? term_ : 0;
  }

  Result<std::string> load() override {
    TACTUS_TRY_ASSIGN(std::vector<EtcdEntry> found, etcd_.range(record_key_));
    return found.empty() ? std::string() : std::move(found.front().value);
  }

  // A write is never retried: a first try that was only delayed could overwrite a later record.
  Result<void> save(uint64_t term, std::string_view record) override {
    std::unique_lock lock(mutex_);
    const std::string ballot = leading_ballot_;
    lock.unlock();
    if (term != 0 && !ballot.empty()) {
      TACTUS_TRY_ASSIGN(const bool written, etcd_.put_if(ballot, term, record_key_, record));
      if (written) return {};
    }
    return Error{ErrorCode::kUnavailable, fmt::format("term {} has ended", term)};
  }

  void resign() override {
    const std::lock_guard lock(mutex_);
    resigned_ = true;
    term_ = 0;
    changed_.notify_one();
  }

  std::vector<CoordinatorPresence> coordinators() override {
    const std::lock_guard lock(mutex_);
    return lease_holds() && !resigned_ ? seen_ : std::vector{self_};
  }

 private:
  bool lease_holds() const { return host_clock().now() < lease_end_; }
  std::string ballot_of(Lease lease) const { return fmt::format("{}/{:x}", ballots_, raw(lease)); }
  Result<std::vector<EtcdEntry>> read_ballots() {
    return etcd_.range(ballots_ + '/', ballots_ + '0');
  }

  void campaign() {
    bool failing = false;
    std::unique_lock lock(mutex_);
    while (!stopping_) {
      if (std::exchange(resigned_, false)) discard_lease_ = true;
      lock.unlock();
      const Result<void> round = run_round();
      if (!round.ok() && !failing) log_warning("{}", round.error().message);
      if (round.ok() && failing) log_info("etcd answers again");
      failing = !round.ok();
      lock.lock();
      changed_.wait_for(lock, term_ != 0 && !failing ? kLeaderPeriod : kFollowerPeriod,
                        [&] { return stopping_ || resigned_; });
    }
    lock.unlock();
    if (lease_ == Lease{} || failing) return;
    if (const Result<void> ended = etcd_.revoke(lease_); !ended.ok()) {
      log_warning("{}", ended.error().message);
    }
  }

  Result<void> run_round() {
    if (discard_lease_ && lease_ != Lease{}) TACTUS_TRY(etcd_.revoke(lease_));
    if (discard_lease_) TACTUS_TRY(cast_ballot());

    const Instant asked = host_clock().now();
    TACTUS_TRY_ASSIGN(const Duration lifetime, etcd_.keep_alive(lease_));
    TACTUS_TRY_ASSIGN(std::vector<EtcdEntry> ballots, read_ballots());
    discard_lease_ = std::ranges::count(ballots, lease_, &EtcdEntry::lease) == 0;
    publish(std::move(ballots), asked + lifetime);
    return {};
  }

  Result<void> cast_ballot() {
    if (lease_ == Lease{}) TACTUS_TRY(revoke_predecessor());
    TACTUS_TRY_ASSIGN(lease_, etcd_.grant(lifetime_));
    const std::string ballot = ballot_of(lease_);
    TACTUS_TRY(etcd_.put_if(ballot, 0, ballot, encode(self_), lease_));
    discard_lease_ = false;
    return {};
  }

  // Revokes the lease of an earlier coordinator at this address. That one must be gone, since this
  // process listens there, so nobody need wait for its lease to run out.
  Result<void> revoke_predecessor() {
    TACTUS_TRY_ASSIGN(const std::vector<EtcdEntry> ballots, read_ballots());
    for (const EtcdEntry& ballot : ballots) {
      if (decode(ballot.value).address == self_.address) TACTUS_TRY(etcd_.revoke(ballot.lease));
    }
    return {};
  }

  void publish(std::vector<EtcdEntry> ballots, Instant lease_end) {
    std::ranges::sort(ballots, {}, &EtcdEntry::create_revision);
    std::vector<CoordinatorPresence> seen;
    seen.reserve(ballots.size());
    for (const EtcdEntry& ballot : ballots) seen.push_back(decode(ballot.value));
    if (!seen.empty()) seen.front().leader = true;
    std::ranges::sort(seen, {}, &CoordinatorPresence::address);

    const std::lock_guard lock(mutex_);
    const bool leads = !resigned_ && !ballots.empty() && ballots.front().lease == lease_;
    term_ = leads ? ballots.front().create_revision : 0;
    if (leads) leading_ballot_ = ballots.front().key;
    lease_end_ = lease_end;
    seen_ = std::move(seen);
  }

  EtcdClient etcd_;
  const std::string record_key_;
  const std::string ballots_;
  const std::chrono::seconds lifetime_;
  const CoordinatorPresence self_;

  // Used only by the thread that runs the election.
  Lease lease_{};
  bool discard_lease_ = true;

  std::mutex mutex_;
  std::condition_variable changed_;
  bool stopping_ = false;
  bool resigned_ = false;
  uint64_t term_ = 0;
  std::string leading_ballot_;
  Instant lease_end_{};
  std::vector<CoordinatorPresence> seen_;

  std::thread campaigner_;
};

}  // namespace

std::unique_ptr<MetadataStore> open_etcd_metadata(const EtcdOptions& options,
                                                  CoordinatorPresence self) {
  return std::make_unique<EtcdMetadata>(options, std::move(self));
}

}  // namespace tactus
