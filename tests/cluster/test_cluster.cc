#include "tests/cluster/test_cluster.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <spawn.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <filesystem>

#include "common/log.h"

namespace tactus {
namespace {

namespace fs = std::filesystem;

// Below the ports that the kernel hands to outgoing connections. cluster.py uses the same blocks.
constexpr int kFirstPort = 20000;
constexpr int kBlockPorts = 50;
constexpr int kBlocks = 200;

Error failure(std::string message) { return {ErrorCode::kIo, std::move(message)}; }

// Negative if the port is taken.
int bind_loopback(int port) {
  const int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  const sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
  if (bind(fd, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0) return fd;
  close(fd);
  return -1;
}

bool is_free(int port) {
  const int fd = bind_loopback(port);
  return fd >= 0 && close(fd) == 0;
}

// Closes the file.
std::string take_tail(int fd, off_t bytes) {
  const off_t size = std::max<off_t>(0, lseek(fd, 0, SEEK_END));
  bytes = std::min(bytes, size);
  std::string text(bytes, '\0');
  text.resize(std::max<ssize_t>(0, pread(fd, text.data(), bytes, size - bytes)));
  close(fd);
  return text;
}

ProgramRun run(std::vector<std::string> command, int input, short spawn_flags) {
  std::vector<char*> argv;
  argv.reserve(command.size() + 1);
  for (std::string& word : command) argv.push_back(word.data());
  argv.push_back(nullptr);
  const int out = memfd_create("out", MFD_CLOEXEC);
  const int err = memfd_create("err", MFD_CLOEXEC);
  posix_spawn_file_actions_t files;
  posix_spawn_file_actions_init(&files);
  posix_spawn_file_actions_adddup2(&files, input, STDIN_FILENO);
  posix_spawn_file_actions_adddup2(&files, out, STDOUT_FILENO);
  posix_spawn_file_actions_adddup2(&files, err, STDERR_FILENO);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setflags(&attributes, spawn_flags);
  pid_t child = 0;
  const int refused = posix_spawn(&child, argv[0], &files, &attributes, argv.data(), environ);
  posix_spawnattr_destroy(&attributes);
  posix_spawn_file_actions_destroy(&files);
  close(input);

  int status = 0;
  if (refused == 0) TEMP_FAILURE_RETRY(waitpid(child, &status, 0));
  ProgramRun ran{WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status),
                 take_tail(out, INT32_MAX), take_tail(err, INT32_MAX)};
  if (refused != 0) return {127, "", command[0] + ": " + std::strerror(refused)};
  return ran;
}

// Zero if nobody holds the lock.
pid_t lock_holder(const std::string& path) {
  const int fd = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  if (fd < 0) return 0;
  struct flock lock{.l_type = F_WRLCK};
  const bool held = fcntl(fd, F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
  close(fd);
  return held ? lock.l_pid : 0;
}

}  // namespace

ProgramRun run_program(std::vector<std::string> command) {
  command.at(0).insert(0, TACTUS_BIN_DIR "/");
  return run(std::move(command), open("/dev/null", O_RDONLY | O_CLOEXEC), 0);
}

Result<std::unique_ptr<TestCluster>> TestCluster::start(const std::vector<std::string>& flags) {
  std::unique_ptr<TestCluster> cluster(new TestCluster);
  std::string dir = fs::temp_directory_path() / "tactus-test-XXXXXX";
  if (mkdtemp(dir.data()) == nullptr) return failure("cannot make " + dir);
  cluster->dir_ = dir;
  TACTUS_TRY(cluster->post_guard());
  TACTUS_TRY(cluster->reserve_ports());
  std::vector<std::string> all = {"--set", "memory_limit=1GiB"};
  all.insert(all.end(), flags.begin(), flags.end());
  TACTUS_TRY(cluster->up(all));
  return cluster;
}

TestCluster::~TestCluster() {
  std::error_code ignored;
  if (!dir_.empty() && down().ok()) fs::remove_all(dir_, ignored);
  if (guard_ >= 0) close(guard_);
  if (reservation_ >= 0) close(reservation_);
}

Result<void> TestCluster::reserve_ports() {
  for (int tried = 0; tried < kBlocks; ++tried) {
    port_ = kFirstPort + (getpid() + tried) % kBlocks * kBlockPorts;
    reservation_ = bind_loopback(port_ + kBlockPorts - 1);
    if (reservation_ < 0) continue;
    bool free = true;
    for (int i = 0; free && i < kBlockPorts - 1; ++i) free = is_free(port_ + i);
    address_ = fmt::format("127.0.0.1:{}", port_);
    if (free) return {};
    close(std::exchange(reservation_, -1));
  }
  return failure("no block of ports is free");
}

Result<void> TestCluster::post_guard() {
  int ends[2];
  if (pipe2(ends, O_CLOEXEC) != 0) return failure("cannot make a pipe");
  guard_ = ends[1];
  const ProgramRun posted =
      run({"/bin/sh", TACTUS_GUARD_SCRIPT, TACTUS_BIN_DIR, dir_}, ends[0], POSIX_SPAWN_SETSID);
  if (posted.status != 0) return failure("cannot start the guard: " + posted.err);
  return {};
}

Result<void> TestCluster::up(const std::vector<std::string>& flags) const {
  std::vector<std::string> command = {"tactus", "up",     "--dir",
                                      dir_,     "--port", std::to_string(port_)};
  command.insert(command.end(), flags.begin(), flags.end());
  const ProgramRun ran = run_program(std::move(command));
  if (ran.status != 0) return failure(ran.err + logs());
  return {};
}

Result<void> TestCluster::down() const {
  const ProgramRun ran = run_program({"tactus", "down", "--dir", dir_});
  if (ran.status != 0) return failure(ran.err);
  return {};
}

Result<void> TestCluster::signal(const std::string& daemon, int number) const {
  const std::string lock = fmt::format("{}/run/{}.lock", dir_, daemon);
  const pid_t pid = lock_holder(lock);
  if (pid <= 0 || kill(pid, number) != 0) return failure(daemon + " is not running");
  while (number == SIGKILL && lock_holder(lock) == pid) usleep(1000);
  return {};
}

std::string TestCluster::logs() const {
  std::string text;
  std::error_code none;
  for (const fs::directory_entry& log : fs::directory_iterator(dir_ + "/logs", none)) {
    text += fmt::format("\n--- {}\n{}", log.path().filename().string(),
                        take_tail(open(log.path().c_str(), O_RDONLY | O_CLOEXEC), 4096));
  }
  return text;
}

}  // namespace tactus
