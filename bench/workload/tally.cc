#include "bench/workload/tally.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "common/histogram.h"

namespace tactus::bench {
namespace {

using std::chrono::milliseconds;

using Buckets = LogLinearBuckets<6>;  // Of nanoseconds.

Duration middle_of(size_t bucket) {
  return Duration(std::midpoint(Buckets::start_of(bucket), Buckets::start_of(bucket + 1)));
}

size_t whole_ms(Duration duration) {
  return static_cast<size_t>(std::max<int64_t>(duration / milliseconds(1), 0));
}

template <typename Count>
void add_into(std::vector<Count>& sums, const std::vector<Count>& counts, size_t offset) {
  sums.resize(std::max(sums.size(), offset + counts.size()));
  for (size_t i = 0; i < counts.size(); ++i) sums[offset + i] += counts[i];
}

template <typename Count>
void encode_counts(Buffer& out, const std::vector<Count>& counts) {
  out.put_varint(counts.size());
  for (const Count count : counts) out.put_varint(count);
}

template <typename Count>
void decode_counts(Reader& in, std::vector<Count>& counts) {
  const uint64_t size = in.varint();
  if (size > in.rest().size()) return in.fail();
  counts.resize(size);
  for (Count& count : counts) count = static_cast<Count>(in.varint());
}

}  // namespace

void PercentileHistogram::add(Duration duration) {
  const size_t bucket = Buckets::bucket_of(std::max<int64_t>(duration.count(), 0));
  if (bucket >= counts_.size()) counts_.resize(bucket + 1);
  ++counts_[bucket];
}

void PercentileHistogram::merge(const PercentileHistogram& other) {
  add_into(counts_, other.counts_, 0);
}

Duration PercentileHistogram::percentile(double fraction) const {
  const uint64_t total = std::accumulate(counts_.begin(), counts_.end(), uint64_t{0});
  const auto rank = std::max<uint64_t>(
      static_cast<uint64_t>(std::ceil(fraction * static_cast<double>(total))), 1);
  uint64_t seen = 0;
  for (size_t bucket = 0; bucket < counts_.size(); ++bucket) {
    seen += counts_[bucket];
    if (seen >= rank) return middle_of(bucket);
  }
  return Duration::zero();
}

void PercentileHistogram::encode(Buffer& out) const { encode_counts(out, counts_); }
void PercentileHistogram::decode(Reader& in) { decode_counts(in, counts_); }

bool is_transient(ErrorCode code) {
  return code == ErrorCode::kConflict || code == ErrorCode::kTooOld ||
         code == ErrorCode::kUnavailable || code == ErrorCode::kUnknownOutcome;
}

void Tally::record(Generator& generator, const JobReply& reply, Duration at) {
  conflicts += reply.conflicts;
  if (reply.error == nullptr) {
    generator.on_commit(reply.tag, reply.value, effects);
    ++by_type[type_of(reply.tag)];
    latency.add(reply.latency);
    const size_t ms = whole_ms(at);
    if (ms >= commits_per_ms.size()) commits_per_ms.resize(ms + 1);
    ++commits_per_ms[ms];
  } else if (generator.on_error(reply.tag, *reply.error)) {
    ++rolled_back;
  } else if (Failure& failure = failures[reply.error->code]; failure.count++ == 0) {
    failure.example = reply.error->message;
  }
}

void Tally::merge(const Tally& other, Duration offset) {
  for (size_t type = 0; type < kMaxTypes; ++type) by_type[type] += other.by_type[type];
  for (size_t effect = 0; effect < effects.size(); ++effect)
    effects[effect] += other.effects[effect];
  rolled_back += other.rolled_back;
  conflicts += other.conflicts;
  for (const auto& [code, failure] : other.failures) {
    if (failures[code].count == 0) failures[code].example = failure.example;
    failures[code].count += failure.count;
  }
  latency.merge(other.latency);
  add_into(commits_per_ms, other.commits_per_ms, whole_ms(offset));
}

uint64_t Tally::committed() const {
  return std::accumulate(by_type.begin(), by_type.end(), uint64_t{0});
}

uint64_t Tally::failed(ErrorCode code) const {
  const auto found = failures.find(code);
  return found == failures.end() ? 0 : found->second.count;
}

uint64_t Tally::replies() const {
  uint64_t total = committed() + rolled_back;
  for (const auto& [code, failure] : failures) total += failure.count;
  return total;
}

std::optional<Error> Tally::fault() const {
  for (const auto& [code, failure] : failures) {
    if (!is_transient(code)) return Error{code, failure.example};
  }
  return std::nullopt;
}

Duration Tally::longest_gap(Duration elapsed) const {
  int64_t longest = 0;
  int64_t current = 0;
  for (size_t ms = 0; ms < whole_ms(elapsed); ++ms) {
    current = ms < commits_per_ms.size() && commits_per_ms[ms] > 0 ? 0 : current + 1;
    longest = std::max(longest, current);
  }
  return milliseconds(longest);
}

void Tally::encode(Buffer& out) const {
  out.put_fixed(by_type);
  out.put_fixed(effects);
  out.put_varint(rolled_back);
  out.put_varint(conflicts);
  latency.encode(out);
  encode_counts(out, commits_per_ms);
  out.put_varint(failures.size());
  for (const auto& [code, failure] : failures) {
    out.put_fixed(code);
    out.put_varint(failure.count);
    out.put_sized(failure.example);
  }
}

void Tally::decode(Reader& in) {
  by_type = in.fixed<decltype(by_type)>();
  effects = in.fixed<Effects>();
  rolled_back = in.varint();
  conflicts = in.varint();
  latency.decode(in);
  decode_counts(in, commits_per_ms);
  for (uint64_t left = in.varint(); left > 0 && in.ok(); --left) {
    Failure& failure = failures[in.fixed<ErrorCode>()];
    failure.count = in.varint();
    failure.example = in.sized();
  }
}

}  // namespace tactus::bench
