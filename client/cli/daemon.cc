#include "client/cli/daemon.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <map>

#include "client/cli/host.h"
#include "common/config/text_file.h"
#include "common/config/units.h"

namespace tactus::cli {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr Duration kStopLimit = 20s;
constexpr off_t kLogTailBytes = 2048;

// Returns the pid that holds the file's lock, if any. Zero means a process in another pid
// namespace.
std::optional<pid_t> lock_holder(const std::string& path) {
  const FileDescriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct flock lock{.l_type = F_WRLCK, .l_whence = SEEK_SET};
  if (!file || fcntl(file.get(), F_GETLK, &lock) != 0) return std::nullopt;
  if (lock.l_type == F_UNLCK) return std::nullopt;
  return std::max(lock.l_pid, 0);
}

// Executes the daemon, and returns only on failure. It runs in the child of a fork, so it calls
// only async-signal-safe functions.
void become_daemon(const char* lock_path, int log, char* const* argv) {
  setsid();
  sigset_t none;
  sigemptyset(&none);
  sigprocmask(SIG_SETMASK, &none, nullptr);
  for (const int signal : {SIGINT, SIGTERM}) std::signal(signal, SIG_DFL);
  dup2(log, STDOUT_FILENO);
  dup2(log, STDERR_FILENO);
  dup2(open("/dev/null", O_RDONLY), STDIN_FILENO);
  // Close inherited descriptors at the exec. Otherwise a parent that reads a pipe to its end would
  // wait for as long as the daemon lives.
  if (close_range(3, ~0U, CLOSE_RANGE_CLOEXEC) != 0) {
    for (int fd = 3; fd < 4096; ++fd) fcntl(fd, F_SETFD, FD_CLOEXEC);
  }
  struct flock lock{.l_type = F_WRLCK, .l_whence = SEEK_SET};
  const int lock_file = open(lock_path, O_RDWR | O_CREAT, 0644);
  if (lock_file < 0 || fcntl(lock_file, F_SETLK, &lock) != 0 || chdir("/") != 0) return;
  execv(argv[0], argv);
}

// A running daemon, held so that a signal cannot reach another process that reuses its pid.
struct Process {
  const Daemon* daemon;
  FileDescriptor handle;

  bool signal(int number) const {
    return syscall(SYS_pidfd_send_signal, handle.get(), number, nullptr, 0) == 0 || errno == ESRCH;
  }

  bool ends_by(Instant deadline) const {
    const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - host_clock().now());
    pollfd ended{.fd = handle.get(), .events = POLLIN};
    return poll(&ended, 1, std::max(0, static_cast<int>(left.count()))) == 1;
  }
};

Result<size_t> stop_kind(std::span<const Daemon> daemons, bool coordinators) {
  std::map<pid_t, Process> running;
  for (const Daemon& daemon : daemons) {
    const std::optional<pid_t> pid = daemon.pid();
    if (daemon.is_coordinator() != coordinators || !pid) continue;
    if (*pid == 0) {
      return Error{ErrorCode::kIo, daemon.name() + " runs in another container; stop it there"};
    }
    FileDescriptor handle(static_cast<int>(syscall(SYS_pidfd_open, *pid, 0)));
    if (!handle && errno != ESRCH) return io_error("stop", daemon.name());
    if (daemon.pid() == pid) running.emplace(*pid, Process{&daemon, std::move(handle)});
  }
  for (const auto& [pid, process] : running) {
    // Nodes get SIGINT, because SIGTERM would make them hand their primaries over first. SIGCONT
    // wakes a daemon that was paused.
    if (!process.signal(coordinators ? SIGTERM : SIGINT) || !process.signal(SIGCONT)) {
      return io_error("stop", process.daemon->name());
    }
  }
  const Instant deadline = host_clock().now() + kStopLimit;
  for (const auto& [pid, process] : running) {
    if (process.ends_by(deadline)) continue;
    fmt::print(stderr, "{} (pid {}) did not stop within {}; killing it\n", process.daemon->name(),
               pid, format_duration(kStopLimit));
    if (!process.signal(SIGKILL) || !process.ends_by(host_clock().now() + kStopLimit)) {
      return Error{ErrorCode::kIo,
                   fmt::format("{} (pid {}) has not ended even after SIGKILL; look at its disk",
                               process.daemon->name(), pid)};
    }
  }
  return running.size();
}

}  // namespace

std::string beside_this_program(std::string_view name) {
  std::error_code unknown;
  return fs::read_symlink("/proc/self/exe", unknown).parent_path() / name;
}

Daemon Daemon::coordinator(const std::string& dir, const CoordinatorSettings& settings,
                           size_t number, size_t coordinators) {
  Daemon daemon(dir, fmt::format("coordinator-{}", number));
  if (!settings.data_dir.empty()) daemon.data_lock_ = settings.data_dir + "/LOCK";
  daemon.addresses_ = {settings.address};
  if (!settings.http_address.empty()) daemon.addresses_.push_back(settings.http_address);
  daemon.command_ = {beside_this_program("tactus-coordinator"), "--config", dir + "/cluster.toml"};
  if (coordinators > 1) {
    daemon.command_.insert(daemon.command_.end(), {"--id", std::to_string(number)});
  }
  return daemon;
}

Daemon Daemon::node(const std::string& dir, const NodeSettings& settings, FabricKind fabric) {
  Daemon daemon(dir, fmt::format("node-{}", raw(settings.id)));
  daemon.data_lock_ = settings.data_dir + "/wal/LOCK";
  daemon.addresses_ = {settings.address};
  if (!settings.http_address.empty()) daemon.addresses_.push_back(settings.http_address);
  if (fabric == FabricKind::kTcp) daemon.addresses_.push_back(settings.fabric_address);
  daemon.command_ = {beside_this_program("tactus-node"), "--config", dir + "/cluster.toml", "--id",
                     std::to_string(raw(settings.id))};
  return daemon;
}

std::vector<Daemon> Daemon::ever_started(const std::string& dir) {
  std::vector<Daemon> daemons;
  std::error_code none;
  for (const fs::directory_entry& entry : fs::directory_iterator(dir + "/run", none)) {
    const std::string name = entry.path().stem();
    if (name.starts_with("node-") || name.starts_with("coordinator-")) {
      daemons.push_back(Daemon(dir, name));
    }
  }
  return daemons;
}

std::optional<pid_t> Daemon::pid() const {
  if (const std::optional<pid_t> holder = lock_holder(lock_path())) return holder;
  // A daemon that was started by hand has no lock in run/, but holds RocksDB's on its data folder.
  const std::optional<pid_t> holder = lock_holder(data_lock_);
  if (!holder) return std::nullopt;
  const Result<std::string> program = read_text_file(fmt::format("/proc/{}/comm", *holder));
  return program.ok() && program->starts_with("tactus-") ? holder : std::nullopt;
}

std::set<std::string> Daemon::outdated_code() const {
  constexpr std::string_view kUnlinked = " (deleted)";
  std::set<std::string> files;
  std::ifstream mappings(fmt::format("/proc/{}/maps", pid().value_or(0)));
  for (std::string line; std::getline(mappings, line);) {
    const size_t start = line.find('/');
    if (start == std::string::npos || !line.ends_with(kUnlinked)) continue;
    const fs::path file = line.substr(start, line.size() - start - kUnlinked.size());
    if (file.extension() == ".so" || file == command_.front()) files.insert(file);
  }
  return files;
}

Result<void> Daemon::start() {
  const FileDescriptor log(
      open(log_path().c_str(), O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0644));
  if (!log) return io_error("write", log_path());
  log_start_ = lseek(log.get(), 0, SEEK_END);
  const std::string lock = lock_path();
  std::vector<char*> argv;
  argv.reserve(command_.size() + 1);
  for (std::string& word : command_) argv.push_back(word.data());
  argv.push_back(nullptr);

  // The child reports through a pipe. A successful exec closes it, and the child holds its lock by
  // then; after a failure the child writes its errno there.
  int ends[2];
  if (pipe2(ends, O_CLOEXEC) != 0) return io_error("start", command_[0]);
  const FileDescriptor reader(ends[0]);
  FileDescriptor writer(ends[1]);
  const pid_t child = fork();
  if (child < 0) return io_error("start", command_[0]);
  if (child == 0) {
    become_daemon(lock.c_str(), log.get(), argv.data());
    const int failure = errno;
    _exit(write(writer.get(), &failure, sizeof failure) > 0 ? 1 : 2);
  }
  writer = FileDescriptor();
  if (int failure = 0; read(reader.get(), &failure, sizeof failure) > 0) {
    waitpid(child, nullptr, 0);
    errno = failure;
    return io_error("start", command_[0]);
  }
  child_ = child;
  return {};
}

Result<void> Daemon::check_alive() const {
  int status = 0;
  if (!started_here() || waitpid(child_, &status, WNOHANG) == 0) return {};
  const std::string end = WIFSIGNALED(status)
                              ? fmt::format("died ({})", strsignal(WTERMSIG(status)))
                              : fmt::format("stopped with status {}", WEXITSTATUS(status));
  return Error{ErrorCode::kUnavailable,
               fmt::format("{} {}. The end of {}:\n{}", name_, end, log_path(), log_tail())};
}

std::string Daemon::log_tail() const {
  const FileDescriptor log(open(log_path().c_str(), O_RDONLY | O_CLOEXEC));
  const off_t from = std::max(log_start_, lseek(log.get(), 0, SEEK_END) - kLogTailBytes);
  std::string text(kLogTailBytes, '\0');
  text.resize(std::max<ssize_t>(0, pread(log.get(), text.data(), text.size(), from)));
  if (from > log_start_) text.erase(0, text.find('\n') + 1);
  return text.empty() ? "(it wrote nothing)" : std::string(trim(text));
}

Result<size_t> stop_daemons(std::span<const Daemon> daemons) {
  TACTUS_TRY_ASSIGN(const size_t coordinators, stop_kind(daemons, true));
  TACTUS_TRY_ASSIGN(const size_t nodes, stop_kind(daemons, false));
  return coordinators + nodes;
}

}  // namespace tactus::cli
