// An append-only file that is cheap to sync.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <memory>
#include <string>
#include <string_view>
#include <system_error>

#include "common/file_descriptor.h"

namespace tactus::durable {

// Writes whole pages past the page cache, where the file system allows it. While syncs are small
// it keeps zeros written ahead of them, so that a sync changes no metadata. RocksDB's log reader
// skips zeros. One thread at a time.
class DirectFile {
 public:
  std::error_code create(const std::string& path);

  // What is appended is in the file only after sync().
  std::error_code append(std::string_view bytes);
  std::error_code sync();

  // Syncs, and cuts off the zeros after the last byte.
  std::error_code sync_exact_size();

  uint64_t size() const { return buffer_offset_ + buffered_; }
  uint64_t unsynced_bytes() const { return size() - synced_; }

 private:
  struct Free {
    void operator()(char* memory) const { std::free(memory); }
  };

  std::error_code write_buffer(size_t bytes);

  FileDescriptor file_;
  std::unique_ptr<char, Free> buffer_;
  uint64_t buffer_offset_ = 0;  // In the file, at the start of a page.
  size_t buffered_ = 0;
  uint64_t synced_ = 0;
  uint64_t written_ = 0;      // Zeros included.
  unsigned small_syncs_ = 0;  // In a row.
};

}  // namespace tactus::durable
