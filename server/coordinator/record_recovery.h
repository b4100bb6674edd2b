// Rebuilds a record that is lost, or older than the nodes' data, from the nodes' copies of it.
#pragma once

#include <string>

#include "common/chaos.h"
#include "common/settings.h"
#include "server/coordinator/advice.h"
#include "server/coordinator/node_registry.h"
#include "server/coordinator/record_writer.h"

namespace tactus::coordination {

// The term that a leader shows the nodes. A new metadata store counts its terms from the start, and
// nodes ignore a term below one that they have seen, so each loss of the record outranks them all.
inline uint64_t announced_term(const ClusterRecord& record, uint64_t term) {
  constexpr unsigned kTermBits = 40;
  return (record.recoveries << kTermBits) + term;
}

// Each member stores the record with every view that it installs, and repeats it in its Hello. The
// latest of those lacks only what the coordinator learnt afterwards: whether the view started, and
// how far its ceiling was raised.
//
// Nothing is rebuilt without an operator's permit, because a coordinator that was merely given the
// wrong folder looks the same, and the right one may be running.
class RecordRecovery {
 public:
  RecordRecovery(const ClusterSettings& settings, RecordWriter& writer, NodeRegistry& registry,
                 const Advice& advice, Chaos* chaos)
      : settings_(settings),
        writer_(writer),
        record_(writer.record()),
        registry_(registry),
        advice_(advice),
        chaos_(chaos) {}

  // Records the permit. Returns false, and does nothing, if the record is whole.
  Result<bool> permit(bool accept_loss);

  enum class Verdict {
    kWhole,    // The next view may be decided.
    kWaiting,  // See waiting_because().
    kRebuilt,  // The record has just changed, so the freeze must begin again.
  };

  // Call this before each attempt to decide a view.
  Verdict review();
  const std::string& waiting_because() const { return waiting_because_; }

 private:
  bool is_ahead(const NodeProcess& process) const;
  Nodes nodes_ahead() const;
  Result<ClusterRecord> latest_record(const Nodes& ahead) const;
  Result<void> check_is_latest(const ClusterRecord& record) const;
  bool note_start(ClusterRecord& record) const;
  Epoch highest_epoch() const;
  Verdict save(ClusterRecord record);
  Verdict wait_because(std::string problem);

  const ClusterSettings& settings_;
  RecordWriter& writer_;
  const ClusterRecord& record_;
  NodeRegistry& registry_;
  const Advice& advice_;
  Chaos* const chaos_;
  std::string waiting_because_;
};

}  // namespace tactus::coordination
