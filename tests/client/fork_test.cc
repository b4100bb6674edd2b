// Programs that fork while they have, or after they had, a client.
#include <gtest/gtest.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <filesystem>
#include <functional>
#include <future>
#include <thread>

#include "tactus/client.h"
#include "tests/client/checks.h"
#include "tests/cluster/test_cluster.h"

namespace tactus {
namespace {

constexpr unsigned kPatienceSeconds = 120;  // Only turns a hang into a failure.

void require(const testing::AssertionResult& outcome) {
  if (!outcome) throw std::runtime_error(outcome.message());
}

void require(bool holds, const char* otherwise) {
  if (!holds) throw std::runtime_error(otherwise);
}

// The child exits with 0 unless `body` throws.
pid_t start_child(const std::function<void()>& body) {
  const pid_t child = fork();
  if (child != 0) return child;
  alarm(kPatienceSeconds);
  try {
    body();
  } catch (const std::exception& thrown) {
    dprintf(STDERR_FILENO, "in a child: %s\n", thrown.what());
    _exit(2);
  }
  _exit(0);
}

// The exit status, or 128 plus the signal.
int end_of(pid_t child) {
  int status = 0;
  if (waitpid(child, &status, 0) != child) return -1;
  return WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status);
}

size_t open_files() {
  const std::filesystem::directory_iterator files("/proc/self/fd");
  return static_cast<size_t>(std::distance(begin(files), end(files)));
}

class Fork : public testing::Test {
 protected:
  void start(bool secure = false) {
    std::vector<std::string> flags{"--nodes", "1"};
    if (secure) flags.emplace_back("--secure");
    daemons_ = must(TestCluster::start(flags));
    options_ = {.cluster = daemons_->address(),
                .timeout = std::chrono::seconds(kPatienceSeconds / 2),
                .credentials = secure ? daemons_->dir() + "/credentials/admin.pem" : ""};
    must(connect().create_table("t"));
  }

  Client connect() const { return must(Client::connect(options_)); }

  // Children add to one row, while the parent adds to another and makes new connections.
  void fork_under_load() {
    constexpr int kChildren = 12;
    std::optional<Client> db = connect();
    std::atomic<bool> done = false;
    std::atomic<int> added = 0;
    std::atomic<int> failed = 0;
    // A call that is sent at most once fails if anything disturbs its connection.
    const ReplyCallback add_again = [&](Reply& reply) {
      ++(reply.ok() ? added : failed);
      if (done) return;
      db->call_async("tactus.add", {"t", "parent", "1"}, {.delivery = Delivery::kAtMostOnce},
                     add_again);
    };
    for (int i = 0; i < 8; ++i) db->call_async("tactus.add", {"t", "parent", "1"}, {}, add_again);
    std::thread connecting([&] {
      while (!done) failed += connect().status().ok() ? 0 : 1;
    });
    for (int i = 0; i < kChildren; ++i) {
      const int before = added;
      const pid_t child = start_child([&] {
        const int inherited_count = added;
        must(connect().add("t", "children", 1));
        if (i % 2 == 0) {
          std::thread other([&] { must(db->status()); });
          must(db->add("t", "children", 1));
          other.join();
          db->drain();
        }
        db.reset();
        require(added == inherited_count, "a callback of the parent ran");
      });
      EXPECT_EQ(end_of(child), 0);
      while (added == before && failed == 0) usleep(1000);
    }
    done = true;
    connecting.join();
    db->drain();
    EXPECT_EQ(failed, 0);
    EXPECT_EQ(must(db->get("t", "parent")), std::to_string(added));
    EXPECT_EQ(must(db->get("t", "children")), std::to_string(kChildren + kChildren / 2));
  }

  std::unique_ptr<TestCluster> daemons_;
  ClientOptions options_;
};

TEST_F(Fork, ChildrenAndGrandchildrenOfAProgramThatHadAClient) {
  start();
  std::vector<pid_t> children;
  children.reserve(4);
  for (int i = 0; i < 4; ++i) {
    children.push_back(start_child([&] {
      Client db = connect();
      must(db.add("t", "n", 1));
      require(end_of(start_child([&] { must(db.add("t", "n", 1)); })) == 0, "a grandchild failed");
      must(db.add("t", "n", 1));
    }));
  }
  for (const pid_t child : children) EXPECT_EQ(end_of(child), 0);
  EXPECT_EQ(must(connect().get("t", "n")), "12");
}

TEST_F(Fork, WithCallsInFlight) {
  start();
  fork_under_load();
}

TEST_F(Fork, WithCallsInFlightOverTlsToANamedHost) {
  start(/*secure=*/true);
  options_.cluster.replace(0, options_.cluster.find(':'), "localhost");
  fork_under_load();
}

TEST_F(Fork, TransactionsSnapshotsAndConnectionsStayWithTheParent) {
  start();
  const size_t files_without_client = open_files();
  Client db = connect();
  must(db.put("t", "k", "old"));
  std::optional<Transaction> txn = must(db.begin());
  txn->put("t", "copy", txn->get("t", "k").value_or(""));
  std::optional<Snapshot> snapshot = must(db.snapshot());
  ASSERT_GT(open_files(), files_without_client);

  const pid_t child = start_child([&] {
    require(open_files() == files_without_client, "the parent's connections are open");
    require(fails(attempt([&] { txn->get("t", "other"); }), ErrorCode::kInvalidArgument, "fork()"));
    require(fails(txn->commit(), ErrorCode::kInvalidArgument, "fork()"));
    require(fails(snapshot->tables(), ErrorCode::kInvalidArgument, "fork()"));
    txn.reset();
    snapshot.reset();
    require(!must(db.get("t", "copy")), "the inherited transaction committed");
  });
  EXPECT_EQ(end_of(child), 0);
  EXPECT_TRUE(succeeds(txn->commit()));
  must(db.put("t", "k", "new"));
  const Reply read = snapshot->call("tactus.get", {"t", "k"});
  EXPECT_TRUE(must(read).ends_with("old"));
}

TEST_F(Fork, InACallback) {
  start();
  Client db = connect();
  std::promise<pid_t> working;
  std::promise<pid_t> returning;
  db.call_async("tactus.add", {"t", "n", "1"}, {}, [&](Reply& /*reply*/) {
    working.set_value(start_child([&] { must(db.add("t", "n", 1)); }));
    if (const pid_t child = fork(); child != 0) returning.set_value(child);
  });
  db.drain();
  EXPECT_EQ(end_of(working.get_future().get()), 0);
  EXPECT_EQ(end_of(returning.get_future().get()), EXIT_FAILURE);
  EXPECT_EQ(must(db.get("t", "n")), "2");
}

}  // namespace
}  // namespace tactus
