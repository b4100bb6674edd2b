// What a coordinator serves over HTTP: the live page, and its metrics.
#pragma once

#include <memory>
#include <mutex>

#include "common/settings.h"
#include "server/control/admin_handler.h"
#include "server/monitor/http_server.h"
#include "server/monitor/timeline.h"

namespace tactus {

// Requests are answered from the last look, so that none can delay the coordinator's thread.
class Dashboard {
 public:
  Dashboard(const Settings& settings, const Gatekeeper& gatekeeper)
      : settings_(settings), gatekeeper_(gatekeeper) {}

  // Does nothing if the address is empty.
  Result<void> listen(const std::string& address);

  // For the coordinator's thread, which calls look() no later than due().
  void look(AdminHandler& coordinator);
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
