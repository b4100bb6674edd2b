// The control plane's real edges: gRPC on loopback, RocksDB, and an etcd that the test starts.
#include <gtest/gtest.h>
#include <netinet/in.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <functional>
#include <thread>

#include "common/log.h"
#include "server/coordinator/metadata/etcd_client.h"
#include "server/coordinator/metadata/etcd_metadata.h"
#include "server/coordinator/metadata/rocks_metadata.h"
#include "server/coordinator/service/control_server.h"
#include "server/node/link/coordinator_link.h"
#include "tactus/control/control.pb.h"

namespace tactus {
namespace {

using namespace std::chrono_literals;

bool eventually(const std::function<bool()>& done) {
  const Instant end = host_clock().now() + 60s;
  while (!done()) {
    if (host_clock().now() > end) return false;
    std::this_thread::sleep_for(1ms);
  }
  return true;
}

// A loopback port that refuses connections, and that the kernel gives nobody else, until a server
// of this test listens on it.
class ReservedPort {
 public:
  ReservedPort() : fd_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)) {
    const int on = 1;
    setsockopt(fd_, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    sockaddr_in where{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof where;
    TACTUS_CHECK(bind(fd_, reinterpret_cast<sockaddr*>(&where), size) == 0);
    TACTUS_CHECK(getsockname(fd_, reinterpret_cast<sockaddr*>(&where), &size) == 0);
    address_ = fmt::format("127.0.0.1:{}", ntohs(where.sin_port));
  }
  ~ReservedPort() { close(fd_); }

  const std::string& address() const { return address_; }

 private:
  int fd_;
  std::string address_;
};

class TemporaryFolder {
 public:
  TemporaryFolder() : path_(std::filesystem::temp_directory_path() / "tactus-control-XXXXXX") {
    TACTUS_CHECK(mkdtemp(path_.data()) != nullptr);
  }
  ~TemporaryFolder() { std::filesystem::remove_all(path_); }

  std::string operator/(const std::string& name) const { return path_ + "/" + name; }

 private:
  std::string path_;
};

class Grpc : public testing::Test {
 protected:
  void start_server() { server = ControlServer::listen(port.address()).value(); }

  // Runs both ends, and says Hello on each connection, as a node does.
  bool run_until(const std::function<bool()>& done) {
    return eventually([&] {
      run_link();
      run_server();
      return done();
    });
  }

  bool connects() {
    const ConnectionId before = greeted;
    return run_until([&] { return greeted != before; });
  }

  ReservedPort dead_port;
  ReservedPort port;
  std::unique_ptr<ControlServer> server;
  std::unique_ptr<CoordinatorLink> link =
      make_grpc_coordinator_link({dead_port.address(), port.address()}, {});
  bool turns_away = false;
  ConnectionId greeted{};
  ConnectionId closed{};
  std::vector<uint64_t> wants;
  std::vector<uint64_t> terms;

 private:
  void run_link() {
    control::CoordinatorMessage message;
    while (link != nullptr) {
      const CoordinatorLink::Event event = link->receive(message);
      if (event == CoordinatorLink::Event::kNothing) return;
      if (event == CoordinatorLink::Event::kMessage) {
        terms.push_back(message.term());
      } else {
        control::NodeMessage hello;
        hello.mutable_hello();
        link->send(hello);
      }
    }
  }

  void run_server() {
    control::NodeMessage message;
    for (ConnectionId connection{}; server != nullptr;) {
      const NodeChannel::Event event = server->receive(connection, message);
      if (event == NodeChannel::Event::kNothing) return;
      if (event == NodeChannel::Event::kClosed) {
        closed = connection;
      } else if (message.has_hello()) {
        greeted = connection;
        if (turns_away) server->close(connection);
      } else {
        wants.push_back(message.want().epoch());
      }
    }
  }
};

TEST_F(Grpc, CarriesMessagesInOrderAlsoJustBeforeAClose) {
  start_server();
  ASSERT_TRUE(connects());
  std::vector<uint64_t> expected;
  for (uint64_t number = 1; number <= 200; ++number) expected.push_back(number);
  std::thread sender([&] {
    control::NodeMessage message;
    for (const uint64_t number : expected) {
      message.mutable_want()->set_epoch(number);
      link->send(message);
    }
  });
  EXPECT_TRUE(run_until([&] { return wants.size() == expected.size(); }));
  sender.join();
  EXPECT_EQ(wants, expected);

  const ConnectionId first = greeted;
  control::CoordinatorMessage message;
  for (const uint64_t number : expected) {
    message.set_term(number);
    server->send(first, message);
  }
  server->close(first);
  EXPECT_TRUE(run_until([&] { return greeted > first && closed == first; }));
  EXPECT_EQ(terms, expected);
}

// A read of a message that has already arrived succeeds even after the call is cancelled.
TEST_F(Grpc, TheLinkEndsWithMessagesUnread) {
  start_server();
  for (int round = 0; round < 10; ++round) {
    ASSERT_TRUE(connects());
    control::CoordinatorMessage message;
    for (int unread = 0; unread < 50; ++unread) server->send(greeted, message);
    auto ending = std::move(link);
    run_until([&, passes = 0]() mutable { return ++passes > 20; });
    ASSERT_TRUE(
        eventually([&] { return ending->receive(message) == CoordinatorLink::Event::kMessage; }));
    ending.reset();
    EXPECT_TRUE(run_until([&] { return closed == greeted; }));
    link = make_grpc_coordinator_link({port.address()}, {});
  }
}

TEST_F(Grpc, TheLinkFindsItsServerAgainAndTheServerSeesItGo) {
  link->wait(120ms);
  start_server();
  ASSERT_TRUE(connects());
  const ConnectionId first = greeted;
  link->reconnect();
  ASSERT_TRUE(run_until([&] { return greeted > first && closed == first; }));

  server.reset();
  greeted = closed = {};
  start_server();
  ASSERT_TRUE(connects());
  link.reset();
  EXPECT_TRUE(run_until([&] { return closed == greeted; }));
}

TEST_F(Grpc, ALinkThatIsTurnedAwayKeepsTrying) {
  start_server();
  turns_away = true;
  EXPECT_TRUE(run_until([&] { return closed >= ConnectionId{3}; }));
  turns_away = false;
  ASSERT_TRUE(connects());
  server->send(greeted, control::CoordinatorMessage());
  EXPECT_TRUE(run_until([&] { return !terms.empty(); }));
}

TEST_F(Grpc, AWakeEndsTheCurrentOrTheNextWait) {
  start_server();
  ASSERT_TRUE(connects());
  for (int round = 0; round < 100; ++round) {
    std::thread waker([&] {
      link->wake();
      server->wake();
    });
    link->wait(Duration::max());
    server->wait(Duration::max());
    waker.join();
  }
  EXPECT_EQ(closed, ConnectionId{});
}

TEST_F(Grpc, APortInUseIsAnError) {
  start_server();
  const auto second = ControlServer::listen(port.address());
  ASSERT_FALSE(second.ok());
  EXPECT_NE(second.error().message.find("in use"), std::string::npos);
  EXPECT_FALSE(ControlServer::listen("no-port").ok());
}

TEST(RocksMetadata, KeepsTheRecordAndNeverRepeatsATerm) {
  const TemporaryFolder folder;
  auto store = open_rocks_metadata(folder / "a/b", {}).value();
  EXPECT_EQ(store->load().value(), "");
  const uint64_t first = store->term();
  ASSERT_TRUE(store->save(first, "one").ok());
  EXPECT_NE(open_rocks_metadata(folder / "a/b", {}).error().message.find("in use"),
            std::string::npos);

  store->resign();
  const uint64_t second = store->term();
  EXPECT_GT(second, first);
  EXPECT_FALSE(store->save(first, "late").ok());
  store.reset();
  store = open_rocks_metadata(folder / "a/b", {}).value();
  EXPECT_GT(store->term(), second);
  EXPECT_EQ(store->load().value(), "one");
}

class Etcd : public testing::Test {
 protected:
  ~Etcd() override { stop_etcd(); }

  void start_etcd() {
    const std::string clients = "http://" + client_port_.address();
    const std::string peers = "http://" + peer_port_.address();
    std::vector<std::string> words = {"etcd",
                                      "--data-dir=" + folder_ / "etcd",
                                      "--listen-client-urls=" + clients,
                                      "--advertise-client-urls=" + clients,
                                      "--listen-peer-urls=" + peers,
                                      "--initial-advertise-peer-urls=" + peers,
                                      "--initial-cluster=default=" + peers,
                                      "--heartbeat-interval=20",
                                      "--election-timeout=200",
                                      "--logger=zap",
                                      "--log-outputs=" + folder_ / "log"};
    std::vector<char*> arguments(words.size() + 1);
    std::ranges::transform(words, arguments.begin(), [](std::string& word) { return word.data(); });
    etcd_ = fork();
    ASSERT_GE(etcd_, 0);
    if (etcd_ != 0) return;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    execvp(arguments[0], arguments.data());
    _exit(1);
  }

  void stop_etcd() {
    if (etcd_ <= 0) return;
    kill(etcd_, SIGKILL);
    waitpid(std::exchange(etcd_, 0), nullptr, 0);
  }

  // The first of its servers is always down.
  std::unique_ptr<MetadataStore> stand(const std::string& name, Duration lease = 60s) {
    return open_etcd_metadata({{dead_port_.address(), client_port_.address()}, "/test", lease},
                              {name, 7});
  }

  static bool leads(MetadataStore& store) {
    return eventually([&] { return store.term() != 0; });
  }

  const std::string& address() const { return client_port_.address(); }

 private:
  TemporaryFolder folder_;
  ReservedPort dead_port_;
  ReservedPort client_port_;
  ReservedPort peer_port_;
  pid_t etcd_ = 0;
};

TEST_F(Etcd, OneLeadsAndADeposedOneIsFenced) {
  auto first = stand("first");
  start_etcd();
  ASSERT_TRUE(leads(*first)) << "is etcd-server installed?";
  auto second = stand("second");
  ASSERT_TRUE(eventually([&] { return second->coordinators().size() == 2; }));
  EXPECT_EQ(second->term(), 0);
  EXPECT_EQ(second->coordinators()[0].address, "first");
  EXPECT_EQ(second->coordinators()[0].pid, 7);
  EXPECT_TRUE(second->coordinators()[0].leader);

  const uint64_t first_term = first->term();
  const std::string record("one\0\xff", 5);
  ASSERT_TRUE(first->save(first_term, record).ok());
  EXPECT_FALSE(second->save(first_term, "usurped").ok());

  // Its lease ends without its knowledge, as when it is paused.
  EtcdClient etcd({address()}, 60s);
  const auto ballots = etcd.range("/test/coordinators/", "/test/coordinators0").value();
  for (const EtcdClient::Entry& ballot : ballots) {
    if (ballot.create_revision != first_term) continue;
    ASSERT_TRUE(etcd.revoke(ballot.lease).ok());
  }
  EXPECT_FALSE(first->save(first_term, "late").ok());
  ASSERT_TRUE(leads(*second));
  const uint64_t second_term = second->term();
  EXPECT_GT(second_term, first_term);
  EXPECT_EQ(second->load().value(), record);

  ASSERT_TRUE(eventually([&] { return first->term() == 0 && first->coordinators().size() == 2; }));
  second->resign();
  ASSERT_TRUE(leads(*first));
  EXPECT_GT(first->term(), second_term);
  EXPECT_FALSE(first->save(first_term, "from its old term").ok());
  first.reset();
  EXPECT_TRUE(leads(*second));
}

TEST_F(Etcd, ALeaderThatLosesEtcdStepsDownAndComesBack) {
  start_etcd();
  const auto store = stand("only", 2s);
  ASSERT_TRUE(eventually([&] { return store->save(store->term(), "kept").ok(); }));
  const uint64_t term = store->term();
  stop_etcd();
  ASSERT_TRUE(eventually([&] { return store->term() == 0; }));
  store->resign();
  start_etcd();
  ASSERT_TRUE(eventually([&] { return store->term() > term; }));
  EXPECT_EQ(store->load().value(), "kept");
}

}  // namespace
}  // namespace tactus
