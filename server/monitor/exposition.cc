#include "server/monitor/exposition.h"

#include <prometheus/metric_family.h>
#include <prometheus/text_serializer.h>

#include <ctime>
#include <limits>

#include "common/heap.h"
#include "common/rpc/listener.h"

namespace tactus {
namespace {

using prometheus::MetricFamily;
using prometheus::MetricType;

prometheus::ClientMetric& add_metric(std::vector<MetricFamily>& families, const char* name,
                                     const char* help, MetricType type,
                                     const Exposition::Labels& labels) {
  auto family = std::ranges::find(families, name, &MetricFamily::name);
  if (family == families.end()) family = families.insert(family, {name, help, type});
  prometheus::ClientMetric& metric = family->metric.emplace_back();
  for (const auto& [label, value] : labels) metric.label.push_back({label, value});
  return metric;
}

void add_process(Exposition& out, std::time_t started) {
  if (const uint64_t resident = resident_memory().total; resident != 0) {
    out.gauge("process_resident_memory_bytes", "Resident memory.", resident);
  }
  out.counter("process_cpu_seconds_total", "User and system CPU time.",
              static_cast<double>(std::clock()) / CLOCKS_PER_SEC);
  out.gauge("process_start_time_seconds", "When the daemon started, in Unix time.", started);
  out.gauge("process_open_fds", "Open files.", count_open_files());
  out.gauge("process_max_fds", "The limit on open files.", FileBudget::current().limit);
  for (const auto& [kind, port] : {std::pair{PortKind::kRpc, "grpc"}, {PortKind::kHttp, "http"}}) {
    out.counter("tactus_connections_refused_total", "Connections closed for being too many.",
                refused_connections(kind), {{"port", port}});
  }
}

}  // namespace

Exposition::Exposition() = default;
Exposition::~Exposition() = default;

void Exposition::counter(const char* name, const char* help, Number value, const Labels& labels) {
  add_metric(families_, name, help, MetricType::Counter, labels).counter.value = value.value;
}

void Exposition::gauge(const char* name, const char* help, Number value, const Labels& labels) {
  add_metric(families_, name, help, MetricType::Gauge, labels).gauge.value = value.value;
}

void Exposition::histogram(const char* name, const char* help, const MetricHistogram& histogram) {
  auto& exposed = add_metric(families_, name, help, MetricType::Histogram, {}).histogram;
  exposed.sample_sum = histogram.total_seconds;
  for (size_t bucket = 0; bucket < MetricHistogram::kBuckets; ++bucket) {
    exposed.sample_count += histogram.counts[bucket];
    exposed.bucket.push_back({exposed.sample_count, Number(MetricHistogram::bound(bucket)).value});
  }
  exposed.bucket.back().upper_bound = std::numeric_limits<double>::infinity();
}

std::string Exposition::text() const { return prometheus::TextSerializer().Serialize(families_); }

HttpResource metrics_resource(const std::string& daemon, const Gatekeeper& gatekeeper,
                              std::function<void(Exposition&)> collect) {
  const bool secured = !gatekeeper.credentials().empty();
  const int64_t expiry = gatekeeper.credentials().facts.expires.time_since_epoch().count();
  auto render = [=, collect = std::move(collect), started = std::time(nullptr)] {
    Exposition out;
    out.gauge("tactus_build_info", "Which daemon this is, and its version.", 1,
              {{"daemon", daemon}, {"version", TACTUS_VERSION}});
    add_process(out, started);
    if (secured) {
      out.gauge("tactus_credentials_expiry_timestamp_seconds",
                "When this daemon's credentials expire, in Unix time.", expiry);
    }
    collect(out);
    return out.text();
  };
  return {"/metrics", "text/plain; version=0.0.4; charset=utf-8", std::move(render)};
}

}  // namespace tactus
