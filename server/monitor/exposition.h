// Metrics in Prometheus's text format. Daemons keep their own counts, and list them when asked.
#pragma once

#include <concepts>
#include <functional>
#include <string>
#include <utility>
#include <vector>

#include "common/histogram.h"
#include "server/monitor/http_server.h"

namespace prometheus {
struct MetricFamily;
}

namespace tactus {

class Exposition {
 public:
  using Labels = std::vector<std::pair<std::string, std::string>>;

  // Prometheus has one type of number.
  struct Number {
    Number(std::integral auto whole) : value(static_cast<double>(whole)) {}
    Number(double real) : value(real) {}
    Number(Duration duration) : value(std::chrono::duration<double>(duration).count()) {}

    double value;
  };

  Exposition();
  ~Exposition();

  // A name may be given again, with other labels.
  void counter(const char* name, const char* help, Number value, const Labels& labels = {});
  void gauge(const char* name, const char* help, Number value, const Labels& labels = {});
  void histogram(const char* name, const char* help, const MetricHistogram& histogram);

  std::string text() const;

 private:
  std::vector<prometheus::MetricFamily> families_;
};

// /metrics: what `collect` adds, and what every daemon reports of its process and credentials.
HttpResource metrics_resource(const std::string& daemon, const Gatekeeper& gatekeeper,
                              std::function<void(Exposition&)> collect);

}  // namespace tactus
