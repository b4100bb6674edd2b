#include "bench/driver/dataset.h"

#include <algorithm>
#include <ctime>
#include <sstream>

#include "common/log.h"

namespace tactus::bench {
namespace {

constexpr Table kDatasets{"bench_datasets"};

// A dataset's row holds kLoading, or kLoaded followed by the data's shape. The number in kLoaded is
// the version of the workloads' row formats.
constexpr std::string_view kLoading = "loading";
constexpr std::string_view kLoaded = "loaded, format 1: ";

// The row "runs of DATASET", as three decimal numbers.
struct Runs {
  uint64_t started = 0;
  uint64_t present = 0;
  int64_t present_until = 0;  // Seconds since 1970.

  static Runs read(Transaction& txn, const std::string& key) {
    Runs runs;
    std::istringstream(txn.get(kDatasets, key).value_or("")) >> runs.started >> runs.present >>
        runs.present_until;
    return runs;
  }

  void write(Transaction& txn, const std::string& key) const {
    txn.put(kDatasets, key, fmt::format("{} {} {}", started, present, present_until));
  }
};

const TableInfo* find_table(const std::vector<TableInfo>& tables, const std::string& name) {
  const auto found = std::ranges::find(tables, name, &TableInfo::name);
  return found == tables.end() ? nullptr : &*found;
}

bool has_tables(const std::vector<TableInfo>& stored, const Description& wanted) {
  return std::ranges::all_of(wanted.tables, [&stored](const TableInfo& table) {
    const TableInfo* found = find_table(stored, table.name);
    return found != nullptr && found->options == table.options;
  });
}

Result<void> refuse_foreign(const std::vector<TableInfo>& stored, const Description& wanted) {
  for (const TableInfo& table : wanted.tables) {
    if (find_table(stored, table.name) == nullptr) continue;
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("table {} exists and tactus-bench did not create it; drop it with "
                             "\"tactus table drop\", or use another cluster",
                             quote(table.name))};
  }
  return {};
}

void explain_reload(std::string_view state, const Description& wanted) {
  if (!state.starts_with(kLoaded)) {
    note(fmt::format("an earlier load of {} did not finish; starting again", wanted.name));
  } else if (state.substr(kLoaded.size()) != wanted.shape) {
    note(fmt::format("replacing the stored {} data, {}", wanted.name,
                     quote(state.substr(kLoaded.size()))));
  }
}

}  // namespace

Result<void> ensure_loaded(Cluster& cluster, const Workload& workload, bool reload) {
  Client& db = cluster.client();
  const Description wanted = workload.describe();
  const std::string loaded = std::string(kLoaded) + wanted.shape;
  TACTUS_TRY(db.ensure_table(kDatasets.name()));
  TACTUS_TRY_ASSIGN(const std::optional<std::string> state, db.get(kDatasets, wanted.dataset));
  TACTUS_TRY_ASSIGN(const std::vector<TableInfo> stored, db.tables());
  if (!reload && state == loaded && has_tables(stored, wanted)) {
    note(fmt::format("{} is loaded already: {}", wanted.name, wanted.shape));
    return workload.tidy(cluster);
  }
  if (state) {
    explain_reload(*state, wanted);
  } else {
    TACTUS_TRY(refuse_foreign(stored, wanted));
  }

  TACTUS_TRY(db.put(kDatasets, wanted.dataset, kLoading));
  for (const TableInfo& table : wanted.tables) {
    if (find_table(stored, table.name) != nullptr) TACTUS_TRY(db.drop_table(table.name));
    TACTUS_TRY(db.create_table(table.name, table.options));
  }
  TACTUS_TRY(cluster.run("loading " + wanted.name, workload.load(cluster.partitions())));
  return db.put(kDatasets, wanted.dataset, loaded);
}

Result<RunRegistration> RunRegistration::enter(Cluster& cluster, const std::string& dataset,
                                               Duration expected) {
  RunRegistration registration(cluster, "runs of " + dataset);
  TACTUS_TRY(cluster.client().transact([&](Transaction& txn) {
    Runs runs = Runs::read(txn, registration.key_);
    const int64_t now = std::time(nullptr);
    if (runs.present == 0 || now > runs.present_until) runs = {runs.started, 0, 0};
    registration.alone_at_first_ = runs.present++ == 0;
    registration.number_ = ++runs.started;
    runs.present_until =
        std::max(runs.present_until, now + expected / std::chrono::seconds(1) + 60);
    runs.write(txn, registration.key_);
    return txn.commit();
  }));
  return registration;
}

Result<bool> RunRegistration::leave() {
  return cluster_->client().transact([this](Transaction& txn) -> Result<bool> {
    Runs runs = Runs::read(txn, key_);
    if (runs.present > 0) --runs.present;
    runs.write(txn, key_);
    return alone_at_first_ && runs.started == number_;
  });
}

}  // namespace tactus::bench
