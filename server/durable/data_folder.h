// The folder around RocksDB's files: who holds it, and proof of how long its journal was.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "common/bytes.h"
#include "tactus/result.h"

namespace tactus::durable {

// Owns a file descriptor, or -1.
class Descriptor {
 public:
  explicit Descriptor(int fd = -1) : fd_(fd) {}
  Descriptor(Descriptor&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Descriptor& operator=(Descriptor&& other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Descriptor();

  int get() const { return fd_; }
  bool valid() const { return fd_ >= 0; }

 private:
  int fd_;
};

// Syncs a file or a folder.
Result<void> sync_path(const std::string& path);

class DataFolder {
 public:
  // These fail as open_rocks_disk() and set_aside_damaged() say.
  static Result<DataFolder> open(const std::string& path);
  static Result<std::string> set_aside(const std::string& path);

  const std::string& path() const { return path_; }
  std::string log_path() const;
  std::string checkpoints_path() const;

  // The journal was once synced through this entry. A shorter one is damaged, not merely torn.
  uint64_t witnessed_entry() const { return witnessed_entry_; }

  // Records an entry that is already synced. A lower bound needs no sync of its own: it survives
  // the process at once, and a power cut once the kernel has written it back.
  Result<void> witness(uint64_t entry);
  Result<void> sync_witness();

 private:
  DataFolder(std::string path, Descriptor lock) : path_(std::move(path)), lock_(std::move(lock)) {}

  Result<void> open_marker();

  std::string path_;
  Descriptor lock_;
  Descriptor marker_;
  uint64_t witnessed_entry_ = 0;
  Buffer buffer_;
};

}  // namespace tactus::durable
