#include "bench/workload/job.h"

#include <algorithm>
#include <utility>

#include "common/routing.h"

namespace tactus::bench {
namespace {

constexpr Duration kLongestInterval = std::chrono::seconds(10);

class IdleJob final : public Job {
 public:
  size_t window() const override { return 1; }
  bool next(JobCall& /*call*/) override { return false; }
  void on_reply(const JobReply& /*reply*/) override {}
  Result<std::string> finish() override { return std::string(); }
};

class GeneratorJob final : public Job {
 public:
  GeneratorJob(const JobHost& host, const Interval& interval, uint64_t calls,
               std::unique_ptr<Generator> generator)
      : host_(host),
        start_(host.now()),
        end_(start_ + interval.length),
        in_flight_(interval.in_flight),
        calls_left_(calls),
        generator_(std::move(generator)) {}

  size_t window() const override { return in_flight_; }

  bool next(JobCall& call) override {
    if (calls_left_ == 0 || host_.now() >= end_ || !generator_->next(request_)) return false;
    --calls_left_;
    call = {request_.procedure, {&request_.argument, 1}, request_.tag};
    return true;
  }

  void on_reply(const JobReply& reply) override {
    report_.tally.record(*generator_, reply, host_.now() - start_);
    if (reply.error != nullptr && report_.tally.fault()) calls_left_ = 0;
  }

  Result<std::string> finish() override {
    report_.cursor = generator_->cursor();
    report_.elapsed = host_.now() - start_;
    return report_.encode();
  }

 private:
  const JobHost& host_;
  const Duration start_;
  const Duration end_;
  const size_t in_flight_;
  uint64_t calls_left_;
  std::unique_ptr<Generator> generator_;
  Request request_;
  IntervalReport report_;
};

// Finds the partitions that this worker owns, by asking the host about one key of each.
std::vector<bool> partitions_of_worker(const JobHost& host, unsigned partitions) {
  constexpr TableOptions kProbe{IndexKind::kHash, Partitioning::kByPrefix, sizeof(uint32_t)};
  std::vector<bool> owned(partitions);
  std::vector<bool> asked(partitions);
  for (uint32_t number = 0, left = partitions; left > 0; ++number) {
    const auto key = pack_key(number);
    const size_t partition = raw(partition_of_prefix(key, partitions));
    if (asked[partition]) continue;
    asked[partition] = true;
    owned[partition] = host.owns(kProbe, key);
    --left;
  }
  return owned;
}

// Returns this worker's share of an interval's calls. The remainder of the division goes to
// different partitions in each interval, so that it reaches a worker that has rows to run it on.
uint64_t share_of_calls(const Interval& interval, const std::vector<bool>& owned) {
  uint64_t share = 0;
  for (size_t partition = 0; partition < owned.size(); ++partition) {
    if (!owned[partition]) continue;
    const bool extra = (partition + interval.number) % owned.size() < interval.calls % owned.size();
    share += interval.calls / owned.size() + (extra ? 1 : 0);
  }
  return share;
}

bool is_valid(const Interval& interval) {
  return interval.length > Duration::zero() && interval.length <= kLongestInterval &&
         interval.in_flight > 0 && interval.in_flight <= kMaxInFlight &&
         interval.partitions <= kMaxPartitions && raw(interval.home) < interval.partitions;
}

}  // namespace

std::string IntervalReport::encode() const {
  Buffer out;
  out.put_fixed(cursor);
  out.put_fixed(elapsed);
  tally.encode(out);
  return std::string(out.view());
}

Result<IntervalReport> IntervalReport::decode(std::string_view bytes) {
  Reader in(bytes);
  IntervalReport report;
  report.cursor = in.fixed<Cursor>();
  report.elapsed = in.fixed<Duration>();
  report.tally.decode(in);
  if (in.ok() && in.empty()) return report;
  return Error{ErrorCode::kCorrupt,
               "cannot read a worker's counts; use a tactus-bench of the nodes' version"};
}

Result<std::unique_ptr<Job>> start_interval(const JobHost& host, Args args,
                                            GeneratorFactory factory) {
  const auto interval = args.size() == 2 ? unpack<Interval>(args[0]) : std::nullopt;
  if (!interval || !is_valid(*interval)) {
    return Error{ErrorCode::kInvalidArgument,
                 "this job takes packed arguments; start it with tactus-bench --in-node"};
  }
  const Scope scope{partitions_of_worker(host, interval->partitions), interval->seed,
                    interval->cursor};
  const auto lowest = std::ranges::find(scope.homes, true) - scope.homes.begin();
  if (lowest != raw(interval->home)) return std::unique_ptr<Job>(std::make_unique<IdleJob>());
  TACTUS_TRY_ASSIGN(std::unique_ptr<Generator> generator, factory(args[1], scope));
  return std::unique_ptr<Job>(std::make_unique<GeneratorJob>(
      host, *interval, share_of_calls(*interval, scope.homes), std::move(generator)));
}

}  // namespace tactus::bench
