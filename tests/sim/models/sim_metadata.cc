#include "tests/sim/models/sim_metadata.h"

#include "common/log.h"

namespace tactus {

class SimMetadata::Handle final : public MetadataStore {
 public:
  Handle(SimMetadata& service, unsigned coordinator)
      : service_(service), coordinator_(coordinator) {
    service_.handles_.push_back(this);
  }

  ~Handle() override {
    resign();
    std::erase(service_.handles_, this);
  }

  uint64_t term() override {
    const Instant now = service_.clock_.now();
    if (!leads() && term_ != 0) {
      if (now >= unaware_until_) term_ = 0;
      return term_;
    }
    if (!leads() && (service_.leader_ == nullptr || now - service_.renewed_ > service_.lease_)) {
      service_.leader_ = this;
      term_ = ++service_.term_;
      unaware_until_ = {};
    }
    if (leads()) service_.renewed_ = now;
    return term_;
  }

  Result<std::string> load() override {
    if (fails()) return Error{ErrorCode::kIo, "a simulated read failed"};
    return service_.record_;
  }

  Result<void> save(uint64_t term, std::string_view record) override {
    if (!leads() || term != term_) return Error{ErrorCode::kUnavailable, "the term has ended"};
    const bool failed = fails();
    if (!failed || service_.random_.chance(0.5)) {
      service_.record_ = record;
      ++service_.saves_;
    }
    if (failed) return Error{ErrorCode::kIo, "a simulated write failed"};
    return {};
  }

  void resign() override {
    if (leads()) service_.leader_ = nullptr;
    term_ = 0;
  }

  std::vector<CoordinatorPresence> coordinators() override {
    std::vector<CoordinatorPresence> all;
    all.reserve(service_.handles_.size());
    for (const Handle* handle : service_.handles_) {
      all.push_back({fmt::format("coordinator-{}", handle->coordinator_), 0, handle->leads()});
    }
    return all;
  }

  void stay_unaware_until(Instant end) { unaware_until_ = end; }

 private:
  bool leads() const { return service_.leader_ == this; }
  bool fails() { return service_.random_.chance(service_.failure_rate_); }

  SimMetadata& service_;
  unsigned coordinator_;
  uint64_t term_ = 0;
  Instant unaware_until_{};
};

std::unique_ptr<MetadataStore> SimMetadata::open(unsigned coordinator) {
  return std::make_unique<Handle>(*this, coordinator);
}

void SimMetadata::depose(Duration unaware) {
  if (leader_ != nullptr) leader_->stay_unaware_until(clock_.now() + unaware);
  leader_ = nullptr;
}

}  // namespace tactus
