#include "server/monitor/dashboard.h"

#include "page_files.h"
#include "server/monitor/cluster_metrics.h"
#include "server/monitor/page_state.h"

namespace tactus {
namespace {

constexpr Duration kRefreshInterval = std::chrono::milliseconds(200);

HttpResource file(std::string path, std::string type, std::string_view text) {
  return {std::move(path), std::move(type) + "; charset=utf-8",
          [text] { return std::string(text); }};
}

}  // namespace

Result<void> Dashboard::listen(const std::string& address) {
  const auto state = [this] {
    const Timeline timeline = copy_timeline();
    return page_state(timeline, host_clock().now(), leader_page(timeline.status()));
  };
  const auto collect = [this](Exposition& out) {
    collect_cluster_metrics(copy_timeline().status(), out);
  };
  std::vector<HttpResource> resources{file("/", "text/html", kPageHtml),
                                      file("/page.css", "text/css", kPageCss),
                                      file("/page.js", "text/javascript", kPageJs),
                                      {"/state.json", "application/json", state},
                                      metrics_resource("coordinator", gatekeeper_, collect)};
  TACTUS_TRY_ASSIGN(server_, HttpServer::start(address, gatekeeper_, std::move(resources)));
  if (server_ != nullptr) due_ = host_clock().now();
  return {};
}

void Dashboard::refresh(const std::function<v1::ClusterStatus()>& get_status) {
  const Instant now = host_clock().now();
  if (now < due_) return;
  due_ = now + kRefreshInterval;
  v1::ClusterStatus status = get_status();
  const std::lock_guard lock(mutex_);
  timeline_.observe(std::move(status), now);
}

Timeline Dashboard::copy_timeline() const {
  const std::lock_guard lock(mutex_);
  return timeline_;
}

std::string Dashboard::leader_page(const v1::ClusterStatus& status) const {
  for (const v1::CoordinatorStatus& running : status.coordinators()) {
    for (const CoordinatorSettings& known : settings_.coordinators) {
      if (!running.leader() || known.address != running.address() || known.http_address.empty()) {
        continue;
      }
      const bool secured = !gatekeeper_.credentials().empty();
      return fmt::format("{}://{}/", secured ? "https" : "http", known.http_address);
    }
  }
  return {};
}

}  // namespace tactus
