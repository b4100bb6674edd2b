// What a coordinator serves over HTTP: the live page, and its metrics.
#pragma once

#include <functional>
#include <memory>
#include <mutex>

#include "common/settings.h"
#include "server/monitor/http_server.h"
#include "server/monitor/timeline.h"

namespace tactus {

// Answers HTTP requests from the status that refresh() last copied, so that no request can delay
// the coordinator's thread.
class Dashboard {
 public:
  Dashboard(const Settings& settings, const Gatekeeper& gatekeeper)
      : settings_(settings), gatekeeper_(gatekeeper) {}

  // Does nothing if the address is empty.
  Result<void> listen(const std::string& address);

  // Takes a new status if one is due. The coordinator's thread calls it no later than due().
  void refresh(const std::function<v1::ClusterStatus()>& get_status);
  Instant due() const { return due_; }

 private:
  Timeline copy_timeline() const;
  std::string leader_page(const v1::ClusterStatus& status) const;

  const Settings& settings_;
  const Gatekeeper& gatekeeper_;
  Instant due_ = kNever;
  mutable std::mutex mutex_;
  Timeline timeline_;
  std::unique_ptr<HttpServer> server_;
};

}  // namespace tactus
