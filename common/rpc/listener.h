// A daemon's listening port, which keeps its connections within the daemon's FileBudget.
#pragma once

#include <poll.h>

#include <atomic>
#include <deque>
#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <vector>

#include "common/clock.h"
#include "common/file_descriptor.h"
#include "common/open_files.h"
#include "tactus/result.h"

namespace tactus {

enum class PortKind { kRpc, kHttp };

// By all this process's ports of that kind.
uint64_t refused_connections(PortKind kind);

// It accepts on a thread of its own. A connection is handed on once it has sent something; until
// then it is a stranger, and gives way to newer ones. So connections that only sit there keep no
// caller out.
class Listener {
 public:
  // Is given a non-blocking socket, which it must close. Returns false if it had no room for it.
  using Handler = std::function<bool(int socket)>;

  // Listens on every address of HOST, and fails with the cause and the remedy if another process
  // has any of them. Port 0 picks a free one.
  static Result<std::unique_ptr<Listener>> bind(const std::string& address, PortKind kind);

  Listener(std::string address, PortKind kind, std::vector<FileDescriptor> sockets, int port,
           FileDescriptor stop);
  ~Listener();  // Waits for a handler that is running.

  int port() const { return port_; }

  void start(Handler handler);

 private:
  struct Stranger {
    int socket;  // Open until it is handed on or dropped, and then negative.
    Instant deadline;
  };

  void run();
  void review_strangers(const std::vector<pollfd>& watched);
  void accept_from(int listening);
  void admit(int socket, const FileBudget& budget);
  void drop_oldest();
  void note_refusal(bool lacks_files);

  const std::string address_;
  const PortKind kind_;
  const std::vector<FileDescriptor> sockets_;
  const int port_;
  const FileDescriptor stop_;
  Handler handler_;
  std::deque<Stranger> strangers_;  // The oldest first.
  Instant accept_after_{};
  Instant warn_after_{};
  std::thread thread_;
};

}  // namespace tactus
