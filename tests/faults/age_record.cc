// Makes a stopped coordinator's record look as it would after years of failures.

#include <cstdio>
#include <string>

#include "common/config/flags.h"
#include "common/log.h"
#include "server/coordinator/cluster_record.h"
#include "server/coordinator/metadata/rocks_metadata.h"

namespace tactus {
namespace {

using coordination::ClusterRecord;

struct Ageing {
  uint64_t cuts = 0;
  uint64_t views = 0;
  uint64_t ceiling = 0;
};

// The cuts that it adds repeat the oldest, and so abort nothing more.
Result<void> age(const std::string& folder, const Ageing& ageing) {
  TACTUS_TRY_ASSIGN(const auto store, open_rocks_metadata(folder, {}));
  TACTUS_TRY_ASSIGN(const std::string bytes, store->load());
  TACTUS_TRY_ASSIGN(ClusterRecord record, coordination::decode_record(bytes));
  record.cuts.insert(record.cuts.begin(), ageing.cuts, coordination::Cut(record.cuts.at(0)));
  record.view = ViewNumber{raw(record.view) + ageing.views};
  record.ceiling = std::max(record.ceiling, Epoch{ageing.ceiling});
  fmt::print("{}\n", record.cuts.size());
  return store->save(store->term(), encode(record));
}

}  // namespace
}  // namespace tactus

int main(int argc, char** argv) {
  using namespace tactus;
  std::string folder;
  Ageing ageing;
  Flags flags("age_record", "Ages a coordinator's record, and prints how many cuts it then has");
  flags.option("FOLDER", folder, "The coordinator's data_dir").required();
  flags.option("--cuts", ageing.cuts, "Add this many cuts");
  flags.option("--views", ageing.views, "Skip this many views");
  flags.option("--ceiling", ageing.ceiling, "Raise the ceiling to this epoch");
  if (const std::optional<int> status = flags.parse(argc, argv)) return *status;
  const Result<void> aged = age(folder, ageing);
  return aged.ok() ? kExitDone : flags.failure(aged.error());
}
