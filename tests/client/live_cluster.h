// A real cluster of three nodes, with this folder's plugin and the bank's, and a client of it.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "tactus/client.h"
#include "tests/client/checks.h"
#include "tests/cluster/test_cluster.h"

namespace tactus {

class LiveCluster {
 public:
  explicit LiveCluster(std::vector<std::string> flags = {})
      : daemons(start(std::move(flags))), db(connect()) {}

  // The long timeout only turns a hang into a failure.
  Client connect() const {
    return must(
        Client::connect({.cluster = daemons->address(), .timeout = std::chrono::minutes(2)}));
  }

  std::string new_table(const TableOptions& options = {}) {
    std::string name = "table" + std::to_string(++tables_);
    must(db.create_table(name, options));
    return name;
  }

  std::unique_ptr<TestCluster> daemons;
  Client db;

 private:
  static std::unique_ptr<TestCluster> start(std::vector<std::string> flags) {
    flags.insert(flags.end(),
                 {"--set", "plugins=[\"" TACTUS_TEST_PLUGIN "\", \"" TACTUS_BANK_PLUGIN "\"]"});
    return must(TestCluster::start(flags));
  }

  int tables_ = 0;
};

}  // namespace tactus
