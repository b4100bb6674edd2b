// The lock manager and the cache, which a view has only if its settings ask for them.
#pragma once

#include <functional>
#include <memory>

#include "server/txn/cache/meters.h"
#include "server/txn/site.h"

namespace tactus {

// The part that a node's workers share.
class SharedServices;

// Null if the settings need none. `wake` is called on any thread.
std::shared_ptr<SharedServices> make_shared_services(const ClusterSettings& settings,
                                                     const Layout& layout, CacheMeters& meters,
                                                     std::function<void(unsigned worker)> wake);

// One worker's part. It lives as long as its site is used, and sets the site's pointers to itself.
class Services {
 public:
  Services(Site& site, const Clock& clock, unsigned worker, std::shared_ptr<SharedServices> shared);
  ~Services();

  bool poll();

  // Answers a request of a kind after kStamp.
  void serve(NodeId peer, RequestKind kind, Reader& request, Buffer& reply);

 private:
  struct Parts;

  std::unique_ptr<Parts> parts_;
};

}  // namespace tactus
