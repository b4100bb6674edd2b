// The coordinator's logic, without its thread, sockets and files, so that it can be simulated.
#pragma once

#include <memory>
#include <optional>

#include "common/actor.h"
#include "common/chaos.h"
#include "common/settings.h"
#include "server/coordinator/advice.h"
#include "server/coordinator/metadata/metadata_store.h"
#include "server/coordinator/service/admin_handler.h"
#include "server/coordinator/service/node_channel.h"

namespace tactus {

namespace coordination {
class Leader;
}

// The services that a coordinator uses. Each must outlive it.
struct CoordinatorEnvironment {
  const Clock& clock;
  NodeChannel& channel;
  MetadataStore& store;
  uint64_t seed = 0;  // Differs for each start.
  Chaos* chaos = nullptr;
  coordination::Advice advice{};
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

  Result<v1::ProcedureList> procedures() override;
  Result<bool> set_procedure_enabled(const std::string& name, bool enabled) override;
  v1::ClusterStatus status() override;
  Result<void> add_node(uint32_t node) override;
  Result<void> remove_node(uint32_t node) override;
  Result<std::vector<size_t>> abandon_node(uint32_t node) override;
  Result<bool> recover(bool accept_loss) override;

  // Set once it has stopped for good: the record is damaged, or contradicts the settings.
  const std::optional<Error>& failure() const { return failure_; }

 private:
  void follow_term(Instant now);
  Result<void> start_term(uint64_t term);
  void step_down();
  bool receive_all();
  Error not_leading();

  const Settings settings_;
  const CoordinatorEnvironment environment_;
  std::unique_ptr<coordination::Leader> leader_;  // Null unless this coordinator leads.
  Instant next_campaign_{};
  Instant next_term_check_{};
  std::optional<Error> failure_;
};

}  // namespace tactus
