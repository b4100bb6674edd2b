#include "server/fabric/verbs/path_resolver.h"

#include <sys/eventfd.h>

#include <system_error>

namespace tactus {

Result<std::shared_ptr<const Path>> PathResolver::resolve(ibv_pd* domain,
                                                          const ibv_ah_attr& wanted) {
  std::erase_if(lookups_, [](const std::future<void>& lookup) {
    return lookup.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
  });
  const auto shared = std::make_shared<Path>();
  TACTUS_TRY_ASSIGN(shared->finished_event_, make_eventfd());
  // The arguments are moved in, so that a lookup that has ended keeps no Path alive.
  const auto lookup = [domain](std::shared_ptr<Path>&& held, ibv_ah_attr attributes) {
    const std::shared_ptr<Path> path = std::move(held);
    path->address_.reset(ibv_create_ah(domain, &attributes));
    path->error_ = errno;
    path->finished_.store(true);
    eventfd_write(path->fd(), 1);
  };
  try {
    lookups_.push_back(std::async(std::launch::async, lookup, shared, wanted));
  } catch (const std::system_error& error) {
    return system_failure("start a thread", error.code().value());
  }
  return std::shared_ptr<const Path>(shared);
}

}  // namespace tactus
