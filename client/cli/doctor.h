// tactus doctor: whether this host is fit to run a node.
#pragma once

#include <set>
#include <string>
#include <vector>

#include "common/settings.h"
#include "tactus/result.h"

namespace tactus::cli {

enum class Verdict { kOk, kNote, kWarning, kFailure };

struct Finding {
  Verdict verdict;
  std::string subject;
  std::string fact;
  std::string mend;  // Empty if nothing is wrong.
};

// What the host would be asked to do.
struct DoctorRequest {
  ClusterSettings cluster;
  // Daemons whose addresses are another host's are passed over.
  std::vector<NodeSettings> nodes;
  std::vector<CoordinatorSettings> coordinators;
  bool must_be_here = false;  // The user named the node, so another host's address is a failure.
  std::set<std::string> own_addresses;  // Those of the cluster's daemons that are running here.
};

// For a cluster.toml, or if `config` is empty for one default node. A `node` of zero is any.
Result<DoctorRequest> plan_examination(const std::string& config, unsigned node);

// Changes nothing, but for a small file that it syncs in each data folder and removes.
std::vector<Finding> examine_host(const DoctorRequest& request);

// The part of examine_host() that reads `devices`, which is /sys/class/infiniband.
std::vector<Finding> examine_rdma(const std::string& devices, bool needed);

bool is_fit(const std::vector<Finding>& findings);
std::string format_findings(const std::vector<Finding>& findings);

}  // namespace tactus::cli
