#include "server/fabric/verbs/path_finder.h"

#include <sys/eventfd.h>

#include <system_error>

namespace tactus {

Result<std::shared_ptr<const Path>> PathFinder::find(ibv_pd* domain, const ibv_ah_attr& wanted) {
  std::erase_if(searches_, [](const std::future<void>& search) {
    return search.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
  });
  const auto shared = std::make_shared<Path>();
  TACTUS_TRY_ASSIGN(shared->bell_, Descriptor::make_event());
  // Its arguments are moved in, so a search that has ended keeps no path alive.
  const auto search = [domain](std::shared_ptr<Path>&& held, ibv_ah_attr attributes) {
    const std::shared_ptr<Path> path = std::move(held);
    path->address_.reset(ibv_create_ah(domain, &attributes));
    path->error_ = errno;
    path->settled_.store(true);
    eventfd_write(path->fd(), 1);
  };
  try {
    searches_.push_back(std::async(std::launch::async, search, shared, wanted));
  } catch (const std::system_error& error) {
    return system_failure("start a thread", error.code().value());
  }
  return std::shared_ptr<const Path>(shared);
}

}  // namespace tactus
