#include "server/txn/services.h"

#include "common/log.h"
#include "server/txn/cache/borrower.h"
#include "server/txn/cache/lender.h"
#include "server/txn/locks/lock_service.h"

namespace tactus {
namespace {

// A primary's directories take at most about as much memory as its own cache.
constexpr size_t kDirectoryBytesPerRow = 128;

template <typename Part>
Part& needed(std::optional<Part>& part) {
  TACTUS_CHECK(part.has_value());
  return *part;  // NOLINT(bugprone-unchecked-optional-access): checked above.
}

}  // namespace

class SharedServices {
 public:
  SharedServices(const ClusterSettings& settings, const Layout& layout, CacheMeters& meters,
                 std::function<void(unsigned)> wake)
      : locks(settings.workers, std::move(wake)),
        leases(settings.cache_lease),
        copies(settings, meters) {
    size_t primaries = 0;
    for (const PartitionId partition : layout.partitions())
      primaries += partition != kEverywhere && layout[partition].role == Role::kPrimary ? 1 : 0;
    const size_t rows =
        settings.cache_size / kDirectoryBytesPerRow / std::max<size_t>(primaries, 1);
    for (unsigned number = 0; number < layout.partition_count(); ++number)
      directories.emplace_back(settings.cache, static_cast<PartitionId>(number), rows + 1);
  }

  LockTable locks;
  std::deque<PageDirectory> directories;
  LeaseBook leases;
  PageCopies copies;
};

std::shared_ptr<SharedServices> make_shared_services(const ClusterSettings& settings,
                                                     const Layout& layout, CacheMeters& meters,
                                                     std::function<void(unsigned)> wake) {
  if (settings.protocol != ProtocolKind::kTwoPl && settings.cache == CacheKind::kOff) return {};
  return std::make_shared<SharedServices>(settings, layout, meters, std::move(wake));
}

struct Services::Parts {
  Site& site;
  std::shared_ptr<SharedServices> shared;
  std::optional<LockManager> locks;
  std::optional<LockService> lock_service;
  std::optional<PageLender> lender;
  std::optional<PageBorrower> borrower;
};

Services::Services(Site& site, const Clock& clock, unsigned worker,
                   std::shared_ptr<SharedServices> shared)
    : parts_(std::make_unique<Parts>(site, std::move(shared))) {
  SharedServices* const node = parts_->shared.get();
  LockManager* locks = nullptr;
  if (site.settings.protocol == ProtocolKind::kTwoPl) {
    locks = &parts_->locks.emplace(site, node->locks, worker);
    site.locks = &parts_->lock_service.emplace(site, *locks);
  }
  if (site.settings.cache == CacheKind::kOff) return;
  site.lender = &parts_->lender.emplace(
      PageLender::Parts{site, clock, node->directories, node->leases, locks});
  site.borrower = &parts_->borrower.emplace(site, clock, node->copies, locks);
}

Services::~Services() = default;

bool Services::poll() { return parts_->locks && parts_->locks->poll(); }

void Services::serve(NodeId peer, RequestKind kind, Reader& request, Buffer& reply) {
  Parts& parts = *parts_;
  switch (kind) {
    case RequestKind::kLockSteps:
      return needed(parts.lock_service).serve_steps(peer, request, reply);
    case RequestKind::kLockRange:
      return needed(parts.lock_service).serve_range(request, reply);
    case RequestKind::kUnlock:
      return needed(parts.locks).release_all(request.fixed<uint64_t>());
    case RequestKind::kFetchPage: {
      const Query query = take_query(request);
      parts.site.check_primary(query.partition);
      return needed(parts.lender).answer_fetch(peer, query, take_key(request), reply);
    }
    case RequestKind::kRecall:
      return needed(parts.lender).serve_recall(request, reply);
    case RequestKind::kOutdate:
      return needed(parts.borrower).serve_outdate(request);
    case RequestKind::kCallBack:
      return needed(parts.borrower).serve_call_back(peer, request);
    default:
      TACTUS_CHECK(kind == RequestKind::kCalledBack);
      return needed(parts.lender).serve_called_back(peer, request);
  }
}

}  // namespace tactus
