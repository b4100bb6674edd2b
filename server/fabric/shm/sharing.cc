#include "server/fabric/shm/sharing.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstring>

#include "common/huge_pages.h"
#include "common/log.h"

namespace tactus {
namespace {

constexpr size_t kOfferedFds = 3;

struct AbstractAddress {
  explicit AbstractAddress(const std::string& name)
      : length(offsetof(sockaddr_un, sun_path) + 1 +
               name.copy(address.sun_path + 1, sizeof address.sun_path - 1)) {}

  const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&address); }

  sockaddr_un address{.sun_family = AF_UNIX};
  socklen_t length;
};

// A socket message that holds a PeerHello and an offer's descriptors.
struct Envelope {
  Envelope() = default;
  Envelope(const Envelope&) = delete;

  PeerHello hello;
  iovec data{&hello, sizeof hello};
  alignas(cmsghdr) std::array<char, CMSG_SPACE(kOfferedFds * sizeof(int))> control{};
  msghdr message{.msg_iov = &data,
                 .msg_iovlen = 1,
                 .msg_control = control.data(),
                 .msg_controllen = control.size()};
};

Result<FileDescriptor> local_socket() {
  return own_descriptor(socket(AF_UNIX, SOCK_SEQPACKET | SOCK_NONBLOCK | SOCK_CLOEXEC, 0),
                        "create a Unix socket");
}

bool is_same_user(int socket) {
  ucred credentials{};
  socklen_t size = sizeof credentials;
  return getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &credentials, &size) == 0 &&
         credentials.uid == geteuid();
}

std::vector<FileDescriptor> descriptors_in(msghdr& message) {
  std::vector<FileDescriptor> descriptors;
  const cmsghdr* header = CMSG_FIRSTHDR(&message);
  if (header == nullptr || header->cmsg_type != SCM_RIGHTS) return descriptors;
  for (size_t at = 0; CMSG_LEN(at) < header->cmsg_len; at += sizeof(int)) {
    int fd = -1;
    std::memcpy(&fd, CMSG_DATA(header) + at, sizeof fd);
    descriptors.emplace_back(fd);
  }
  return descriptors;
}

}  // namespace

Result<std::unique_ptr<Mapping>> Mapping::of(int fd) {
  struct stat status{};
  if (fstat(fd, &status) != 0) return system_failure("measure shared memory");
  const auto size = static_cast<uint64_t>(status.st_size);
  // The mapping is aligned as the owner's is, so that one page fault maps a whole huge page.
  char* const base = map_aligned(size, fd);
  if (base == nullptr) return system_failure("map shared memory");
  madvise(base, size, MADV_DONTDUMP);
  return std::make_unique<Mapping>(base, size);
}

Mapping::~Mapping() { munmap(base_, size_); }

Result<FileDescriptor> make_shared_memory(uint64_t bytes) {
  TACTUS_TRY_ASSIGN(FileDescriptor file,
                    own_descriptor(memfd_create("tactus-ring", MFD_CLOEXEC | MFD_ALLOW_SEALING),
                                   "create shared memory"));
  if (ftruncate(file.get(), static_cast<off_t>(bytes)) != 0 ||
      fcntl(file.get(), F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW) != 0) {
    return system_failure("size shared memory");
  }
  return file;
}

Result<const Mapping*> PeerArenas::map(NodeId peer, int fd) {
  struct stat status{};
  if (fstat(fd, &status) != 0) return system_failure("identify a peer's arena");
  const std::lock_guard lock(mutex_);
  Entry& entry = entries_[peer];
  // The mapping holds the file, so its inode number cannot have passed to another.
  if (!entry.mapping || entry.device != status.st_dev || entry.inode != status.st_ino) {
    TACTUS_TRY_ASSIGN(std::unique_ptr<Mapping> mapping, Mapping::of(fd));
    unmap_in_background(std::move(entry.mapping));
    entry = {status.st_dev, status.st_ino, std::move(mapping)};
  }
  return entry.mapping.get();
}

void PeerArenas::keep_only(const std::vector<NodeId>& members) {
  const std::lock_guard lock(mutex_);
  for (auto& [peer, entry] : entries_) {
    if (std::ranges::count(members, peer) == 0) unmap_in_background(std::move(entry.mapping));
  }
}

// Freeing an arena takes time in proportion to its data, and a failover must not wait for that.
void PeerArenas::unmap_in_background(std::unique_ptr<Mapping> mapping) {
  if (!mapping) return;
  std::erase_if(unmappings_, [](const std::future<void>& unmapping) {
    return unmapping.wait_for(Duration::zero()) == std::future_status::ready;
  });
  unmappings_.push_back(
      std::async(std::launch::async, [doomed = std::move(mapping)]() mutable { doomed.reset(); }));
}

Result<FileDescriptor> listen_locally(const std::string& name) {
  TACTUS_TRY_ASSIGN(FileDescriptor listener, local_socket());
  const AbstractAddress address(name);
  if (bind(listener.get(), address.get(), address.length) != 0 ||
      listen(listener.get(), SOMAXCONN) != 0) {
    return system_failure("listen on a Unix socket");
  }
  return listener;
}

Result<FileDescriptor> make_offer(const std::string& name, const PeerHello& hello, int arena,
                                  int ring, int wakeup) {
  TACTUS_TRY_ASSIGN(FileDescriptor socket, local_socket());
  const AbstractAddress address(name);
  if (connect(socket.get(), address.get(), address.length) != 0) {
    Error error = system_failure("reach the peer's Unix socket");
    error.message +=
        "; it has left the view, or is on another host or in another network "
        "namespace, which needs fabric = \"tcp\" or \"rdma\"";
    return error;
  }
  if (!is_same_user(socket.get())) {
    return Error{ErrorCode::kPermissionDenied,
                 "the peer runs as another user; on the shm fabric, run all nodes as one user"};
  }
  const std::array<int, kOfferedFds> fds{arena, ring, wakeup};
  Envelope envelope;
  envelope.hello = hello;
  cmsghdr* header = CMSG_FIRSTHDR(&envelope.message);
  header->cmsg_len = CMSG_LEN(sizeof fds);
  header->cmsg_level = SOL_SOCKET;
  header->cmsg_type = SCM_RIGHTS;
  std::memcpy(CMSG_DATA(header), fds.data(), sizeof fds);
  if (sendmsg(socket.get(), &envelope.message, MSG_NOSIGNAL) < 0) {
    return system_failure("pass shared memory to the peer");
  }
  return socket;
}

Result<FileDescriptor> accept_locally(int listener) {
  for (;;) {
    FileDescriptor socket(accept4(listener, nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket && errno != EAGAIN) return system_failure("accept on a Unix socket");
    if (!socket || is_same_user(socket.get())) return socket;
  }
}

Result<std::optional<Offer>> take_offer(int socket) {
  Envelope envelope;
  const ssize_t size = recvmsg(socket, &envelope.message, MSG_CMSG_CLOEXEC);
  if (size < 0 && errno == EAGAIN) return std::nullopt;
  if (size < 0) return system_failure("receive shared memory");
  std::vector<FileDescriptor> fds = descriptors_in(envelope.message);
  // The kernel drops the descriptors that this process has no room for.
  if ((envelope.message.msg_flags & MSG_CTRUNC) != 0 && fds.size() < kOfferedFds) {
    return system_failure("receive shared memory", EMFILE);
  }
  if (size != sizeof(PeerHello) || fds.size() != kOfferedFds) {
    return Error{ErrorCode::kCorrupt, "a connection did not begin with a greeting"};
  }
  return Offer{envelope.hello, std::move(fds[0]), std::move(fds[1]), std::move(fds[2])};
}

}  // namespace tactus
