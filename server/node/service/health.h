// The health check. gRPC's own starts threads that poll every socket of the process, so that each
// call and each message of an epoch would pass through one more thread. Only node_service.cc
// includes this.
#pragma once

#include <condition_variable>
#include <mutex>

#include "tactus/control/health.grpc.pb.h"
#include "tactus/v1/tactus.grpc.pb.h"

namespace tactus::service {

// Thread-safe.
class Health final : public grpc::health::v1::Health::Service {
 public:
  using Request = grpc::health::v1::HealthCheckRequest;
  using Response = grpc::health::v1::HealthCheckResponse;

  void set_serving(bool serving) {
    const std::lock_guard lock(mutex_);
    if (std::exchange(serving_, serving) != serving) changed_.notify_all();
  }

  // Ends each watch, once it has been told the last status.
  void close() {
    const std::lock_guard lock(mutex_);
    closed_ = true;
    changed_.notify_all();
  }

  grpc::Status Check(grpc::ServerContext* /*context*/, const Request* request,
                     Response* response) override {
    const std::lock_guard lock(mutex_);
    const Response::ServingStatus status = status_of(*request);
    if (status == Response::SERVICE_UNKNOWN) return {grpc::NOT_FOUND, "service name unknown"};
    response->set_status(status);
    return grpc::Status::OK;
  }

  grpc::Status Watch(grpc::ServerContext* context, const Request* request,
                     grpc::ServerWriter<Response>* writer) override {
    std::unique_lock lock(mutex_);
    if (watches_ == kMaxWatches) {
      return {grpc::RESOURCE_EXHAUSTED, "the node has all the watches that it allows; use Check"};
    }
    ++watches_;
    Response told;
    for (bool heard = true; heard;) {
      const Response::ServingStatus status = status_of(*request);
      const bool is_news = status != told.status();
      if (!is_news && closed_) break;
      if (!is_news) changed_.wait_for(lock, kCancellationPoll);
      lock.unlock();
      told.set_status(status);
      heard = is_news ? writer->Write(told) : !context->IsCancelled();
      lock.lock();
    }
    --watches_;
    return {grpc::UNAVAILABLE, "the node is stopping"};
  }

 private:
  static constexpr size_t kMaxWatches = 1024;  // Each has a thread.
  static constexpr std::chrono::seconds kCancellationPoll{1};

  Response::ServingStatus status_of(const Request& request) const {
    if (!request.service().empty() && request.service() != v1::Database::service_full_name())
      return Response::SERVICE_UNKNOWN;
    return serving_ ? Response::SERVING : Response::NOT_SERVING;
  }

  std::mutex mutex_;
  std::condition_variable changed_;
  bool serving_ = false;
  bool closed_ = false;
  size_t watches_ = 0;
};

}  // namespace tactus::service
