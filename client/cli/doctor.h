// tactus doctor: whether this host is fit to run a node.
#pragma once

#include <set>
#include <string>
#include <vector>

#include "common/config/host_memory.h"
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
  std::vector<NodeSettings> all_nodes;  // Those on this host share its memory, examined or not.
  std::vector<CoordinatorSettings> coordinators;
  bool must_be_here = false;  // The user named the node, so another host's address is a failure.
  // The addresses of the cluster's daemons that are running here.
  std::set<std::string> own_addresses;
};

// Builds the request for a cluster.toml, or for one default node if `config` is empty. A `node` of
// zero means whichever of the cluster's daemons belong to this host.
Result<DoctorRequest> plan_examination(const std::string& config, unsigned node);

// Changes nothing, but for a small file that it syncs in each data folder and removes.
std::vector<Finding> examine_host(const DoctorRequest& request);

// The part of examine_host() that reads `devices`, which is /sys/class/infiniband.
std::vector<Finding> examine_rdma(const std::string& devices, bool needed);

// The parts of examine_host() that judge `nodes` nodes, each with a memory_limit of `limit`.
Finding examine_memory(const HostMemory& host, unsigned nodes, uint64_t limit);
Finding examine_memlock(const HostMemory& host, const Settings& settings, uint64_t limit);

bool is_fit(const std::vector<Finding>& findings);
std::string format_findings(const std::vector<Finding>& findings);

}  // namespace tactus::cli
