#include "server/node/daemon/last_words.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <atomic>
#include <charconv>
#include <csignal>
#include <vector>

#include "common/disabled_procedure.h"
#include "common/rpc/gatekeeper.h"
#include "server/node/link/coordinator_link.h"
#include "tactus/control/control.pb.h"

namespace tactus {
namespace {

constexpr int kMostDescriptors = 1 << 16;
constexpr Duration kRepeatInterval = std::chrono::milliseconds(100);

// The words are bytes in hexadecimal: the fault's kind, its signal, and the routine's name.
constexpr size_t kHeadBytes = 2;
std::array<char, 2 * (kHeadBytes + kMaxNameBytes) + 1> words_in_hex{};
std::vector<const char*> command;

void write_words(const Routine& routine, const PluginFault& fault) {
  char* at = words_in_hex.data();
  const auto put = [&at](unsigned char byte) {
    constexpr std::string_view kDigits = "0123456789abcdef";
    *at++ = kDigits[byte >> 4];
    *at++ = kDigits[byte & 15];
  };
  put(static_cast<unsigned char>(fault.kind));
  put(static_cast<unsigned char>(fault.signal));
  for (const char letter : std::string_view(routine.name).substr(0, kMaxNameBytes)) put(letter);
}

// Empty if the words are malformed.
std::string read_words(std::string_view words) {
  std::string bytes;
  for (; words.size() >= 2; words.remove_prefix(2)) {
    unsigned char byte = 0;
    if (std::from_chars(words.data(), words.data() + 2, byte, 16).ptr != words.data() + 2)
      return {};
    bytes += static_cast<char>(byte);
  }
  return words.empty() && bytes.size() > kHeadBytes ? bytes : std::string();
}

void keep_sockets_open() {
  for (int descriptor = 0; descriptor < kMostDescriptors; ++descriptor) {
    struct stat file{};
    if (fstat(descriptor, &file) == 0 && S_ISSOCK(file.st_mode)) fcntl(descriptor, F_SETFD, 0);
  }
}

bool is_told_to_stop() {
  sigset_t pending;
  sigpending(&pending);
  return sigismember(&pending, SIGTERM) == 1 || sigismember(&pending, SIGINT) == 1;
}

void repeat_until_answered(CoordinatorLink& link, const control::NodeMessage& message,
                           Duration patience) {
  control::CoordinatorMessage answer;
  for (Instant give_up = host_clock().now() + patience; !is_told_to_stop();
       link.wait(kRepeatInterval)) {
    if (link.receive(answer) == CoordinatorLink::Event::kMessage && answer.has_disabled()) return;
    link.send(message);
    if (host_clock().now() < give_up) continue;
    link.reconnect();
    give_up = host_clock().now() + patience;
  }
}

}  // namespace

void prepare_last_words(int argc, char** argv) {
  command.assign(argv, argv + argc);
  command.insert(command.end(), {kLastWordsFlag, words_in_hex.data(), nullptr});
}

void say_last_words(const Routine& routine, const PluginFault& fault) {
  static std::atomic<bool> begun = false;
  while (begun.exchange(true)) pause();
  write_words(routine, fault);
  keep_sockets_open();
  execv("/proc/self/exe", const_cast<char* const*>(command.data()));
  for (const std::string_view part : {std::string_view("this node was ended by the procedure "),
                                      std::string_view(routine.name), std::string_view("\n")}) {
    std::ignore = write(STDERR_FILENO, part.data(), part.size());
  }
  _exit(EXIT_FAILURE);
}

Error deliver_last_words(std::string_view words, const Settings& settings, NodeId node) {
  const std::string bytes = read_words(words);
  if (bytes.empty()) {
    return {ErrorCode::kInvalidArgument,
            fmt::format("{} is for the node's own use; leave it out", kLastWordsFlag)};
  }
  const std::string name = bytes.substr(kHeadBytes);
  const std::string reason = describe({static_cast<PluginFault::Kind>(bytes[0]), bytes[1]}, node);
  log_error("procedure {} has failed, and this node cannot go on: {}", quote(name), reason);

  control::NodeMessage message;
  message.set_node(raw(node));
  message.mutable_crash_report()->set_last_words(true);
  control::DisabledProcedure& procedure = *message.mutable_crash_report()->add_procedures();
  procedure.set_name(name);
  procedure.set_reason(reason);

  const ClusterSettings& cluster = settings.cluster;
  const Result<Gatekeeper> gatekeeper =
      Gatekeeper::load(cluster.credentials, cluster.revoked_credentials, {});
  if (!gatekeeper.ok()) return gatekeeper.error();
  std::vector<std::string> addresses;
  addresses.reserve(settings.coordinators.size());
  for (const CoordinatorSettings& one : settings.coordinators) addresses.push_back(one.address);
  repeat_until_answered(
      *make_grpc_coordinator_link(std::move(addresses), gatekeeper->credentials()), message,
      cluster.failure_timeout);
  return {ErrorCode::kAborted,
          "this node has ended because a plugin has damaged it; start it "
          "again. The " +
              explain_disabled(name, reason)};
}

}  // namespace tactus
