// A real cluster for a test: started by `tactus up` on free ports, in a temporary folder.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "tactus/result.h"

namespace tactus {

struct ProgramRun {
  int status = 0;  // The exit status, or 128 plus the signal that ended it.
  std::string out;
  std::string err;
};

// Runs a program of build/bin, such as {"tactus-bench", "--version"}, until it ends.
ProgramRun run_program(std::vector<std::string> command);

// The daemons are stopped and the folder is removed when this is destroyed, and also if the test's
// process dies first.
class TestCluster {
 public:
  // `flags` are for `tactus up`, such as {"--nodes", "1", "--set", "plugins=FILE"}. The memory
  // limit is 1 GiB a node unless they set one. Returns once the cluster is healthy.
  static Result<std::unique_ptr<TestCluster>> start(const std::vector<std::string>& flags = {});

  TestCluster(const TestCluster&) = delete;
  TestCluster& operator=(const TestCluster&) = delete;
  ~TestCluster();

  const std::string& address() const { return address_; }  // For ClientOptions::cluster.
  const std::string& dir() const { return dir_; }          // A test may keep its files here too.

  // Starts whichever daemons are not running, and waits until the cluster is healthy.
  Result<void> up(const std::vector<std::string>& flags = {}) const;
  Result<void> down() const;

  // Signals "node-2" or "coordinator-1". After SIGKILL, returns once it has gone.
  Result<void> signal(const std::string& daemon, int number) const;

  // The end of each daemon's log, for a failure's message.
  std::string logs() const;

 private:
  TestCluster() = default;

  Result<void> reserve_ports();
  Result<void> post_guard();

  std::string dir_;
  std::string address_;
  int port_ = 0;
  int reservation_ = -1;  // A socket on the last of the ports, which keeps other tests away.
  int guard_ = -1;        // A pipe; the process at its other end cleans up when it closes.
};

}  // namespace tactus
