// A node's data folder: its lock, and its marker file, which records how long the journal was.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>

#include "common/bytes.h"
#include "common/file_descriptor.h"
#include "tactus/result.h"

namespace tactus::durable {

// Syncs a file or a folder.
Result<void> sync_path(const std::string& path);

class DataFolder {
 public:
  // open() fails as open_rocks_disk() does, and set_aside() as set_aside_damaged() does.
  static Result<DataFolder> open(const std::string& path);
  static Result<std::string> set_aside(const std::string& path);

  const std::string& path() const { return path_; }
  std::string log_path() const;
  std::string checkpoints_path() const;

  // The last entry that the marker shows as synced. A journal that ends before it is damaged, and
  // not merely torn by a power cut.
  uint64_t synced_entry() const { return synced_entry_; }

  // Notes in the marker that the journal is synced through `entry`. The marker is only a lower
  // bound, so this does not sync it: it survives a crash of the process at once, and a power cut
  // once the kernel has written it back.
  Result<void> set_synced_entry(uint64_t entry);
  Result<void> sync_marker();

  // As in Disk.
  Result<std::string> load_note() const;
  Result<void> save_note(std::string_view note) const;

 private:
  DataFolder(std::string path, FileDescriptor lock)
      : path_(std::move(path)), lock_(std::move(lock)) {}

  Result<void> open_marker();

  std::string path_;
  FileDescriptor lock_;
  FileDescriptor marker_;
  uint64_t synced_entry_ = 0;
  Buffer buffer_;
};

}  // namespace tactus::durable
