// Blocking calls to an etcd cluster.
#pragma once

#include <atomic>
#include <cstdint>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>
#include <vector>

#include "common/clock.h"
#include "common/rpc/credentials.h"
#include "tactus/result.h"

namespace grpc {
class Channel;
class Status;
}  // namespace grpc

namespace tactus {

// For any thread. Each call is tried once, for at most `timeout`; after a failure the next call
// goes to the next server. A connection on which a call has timed out is not used again.
class EtcdClient {
 public:
  enum class Lease : int64_t {};  // Zero is none.

  struct Entry {
    std::string key;
    std::string value;
    uint64_t create_revision = 0;
    Lease lease{};
  };

  EtcdClient(std::vector<std::string> servers, Duration timeout,
             const Credentials& credentials = {});

  // The keys in [from, to), or just `from` if `to` is empty.
  Result<std::vector<Entry>> range(const std::string& from, const std::string& to = {});

  // Writes `key`, and returns true, only if the key `guard` was created at `revision`. A revision
  // of 0 requires `guard` to be absent.
  Result<bool> put_if(const std::string& guard, uint64_t revision, const std::string& key,
                      std::string_view value, Lease lease = {});

  Result<Lease> grant(std::chrono::seconds lifetime);

  // How long the lease now has; zero if it has ended.
  Result<Duration> keep_alive(Lease lease);

  Result<void> revoke(Lease lease);

 private:
  std::shared_ptr<grpc::Channel> channel(size_t server);
  Result<void> check(const grpc::Status& status, size_t server, std::string_view action);

  const std::vector<std::string> servers_;
  const Duration timeout_;
  const Credentials credentials_;
  std::mutex mutex_;  // Guards `channels_`.
  std::vector<std::shared_ptr<grpc::Channel>> channels_;
  std::atomic<size_t> current_ = 0;
};

}  // namespace tactus
