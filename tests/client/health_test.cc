// The node's health check, over real gRPC.
#include <grpcpp/channel.h>
#include <grpcpp/client_context.h>
#include <gtest/gtest.h>

#include "common/log.h"
#include "common/rpc/rpc.h"
#include "server/node/service/node_service.h"
#include "tactus/control/health.grpc.pb.h"

namespace tactus {
namespace {

using grpc::health::v1::HealthCheckRequest;
using Response = grpc::health::v1::HealthCheckResponse;

HealthCheckRequest about(const std::string& service) {
  HealthCheckRequest request;
  request.set_service(service);
  return request;
}

Response::ServingStatus next_of(grpc::ClientReader<Response>& watch) {
  Response response;
  return watch.Read(&response) ? response.status() : Response::UNKNOWN;
}

class Health : public testing::Test, private CallSink {
 protected:
  void submit(std::span<Call* const> /*calls*/) override { FAIL(); }

  Response::ServingStatus check(const std::string& service, grpc::StatusCode code = grpc::OK) {
    grpc::ClientContext context;
    Response response;
    EXPECT_EQ(stub_->Check(&context, about(service), &response).error_code(), code);
    return response.status();
  }

  std::unique_ptr<NodeService> service_ = NodeService::start("127.0.0.1:0", *this).value();
  std::unique_ptr<grpc::health::v1::Health::Stub> stub_ = grpc::health::v1::Health::NewStub(
      make_channel(fmt::format("127.0.0.1:{}", service_->port())));
};

TEST_F(Health, AnswersForTheServerAndTheDatabaseOnly) {
  EXPECT_EQ(check(""), Response::NOT_SERVING);
  service_->set_serving(true);
  EXPECT_EQ(check(""), Response::SERVING);
  EXPECT_EQ(check("tactus.v1.Database"), Response::SERVING);
  check("other", grpc::NOT_FOUND);
  service_->stop();
  EXPECT_EQ(check("tactus.v1.Database"), Response::NOT_SERVING);
}

TEST_F(Health, AWatchHearsEachChangeAndEndsWithTheService) {
  grpc::ClientContext context;
  grpc::ClientContext other_context;
  const auto watch = stub_->Watch(&context, about(""));
  const auto other = stub_->Watch(&other_context, about("other"));
  EXPECT_EQ(next_of(*watch), Response::NOT_SERVING);
  EXPECT_EQ(next_of(*other), Response::SERVICE_UNKNOWN);
  service_->set_serving(true);
  EXPECT_EQ(next_of(*watch), Response::SERVING);
  service_.reset();
  EXPECT_EQ(next_of(*watch), Response::NOT_SERVING);
  EXPECT_EQ(watch->Finish().error_code(), grpc::UNAVAILABLE);
  EXPECT_EQ(other->Finish().error_code(), grpc::UNAVAILABLE);
}

}  // namespace
}  // namespace tactus
