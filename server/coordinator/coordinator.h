// A whole coordinator, less its thread, sockets and files.
#pragma once

#include <memory>
#include <optional>

#include "common/actor.h"
#include "common/settings.h"
#include "server/control/admin_handler.h"
#include "server/control/metadata_store.h"
#include "server/control/node_channel.h"

namespace tactus {

namespace coordination {
class Leader;
}

// All that a coordinator knows of the world. Each part outlives the coordinator.
struct CoordinatorEnvironment {
  const Clock& clock;
  NodeChannel& channel;
  MetadataStore& store;
  uint64_t seed = 0;  // Differs for each start.
};

// Leads the cluster whenever its metadata store gives it a term, and otherwise turns nodes away.
// Destroying it writes and sends nothing: to everybody else that is a crash. Everything but wake()
// is for one thread.
class Coordinator final : public Actor, public AdminHandler {
 public:
  // The cluster is first formed from `settings.nodes`; later its members are those on record.
  Coordinator(Settings settings, const CoordinatorEnvironment& environment);
  ~Coordinator() override;

  std::string_view name() const override { return "coordinator"; }
  bool poll() override;
  Instant due() const override;
  void sleep() override;
  void wake() override;

  v1::ClusterStatus status() override;
  Result<void> add_node(uint32_t node) override;
  Result<void> remove_node(uint32_t node) override;

  // Set once it has stopped for good: the record is damaged, or contradicts the settings.
  const std::optional<Error>& failure() const { return failure_; }

 private:
  void follow_term(Instant now);
  Result<void> take_office(uint64_t term);
  void step_down();
  bool receive_all();
  Error not_leading();

  const Settings settings_;
  const CoordinatorEnvironment environment_;
  std::unique_ptr<coordination::Leader> leader_;  // Null while another leads, or nobody.
  Instant next_campaign_{};
  Instant next_term_check_{};
  std::optional<Error> failure_;
};

}  // namespace tactus
