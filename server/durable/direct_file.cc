#include "server/durable/direct_file.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

namespace tactus::durable {
namespace {

constexpr size_t kPageBytes = 4096;
constexpr size_t kBufferBytes = size_t{2} << 20;

// Writing zeros ahead doubles the bytes written, which pays only for syncs so small that their
// fixed cost dominates.
constexpr size_t kSmallSyncBytes = size_t{32} << 10;
constexpr unsigned kSmallSyncsBeforeZeros = 4;
constexpr size_t kZerosAheadBytes = size_t{256} << 10;

std::error_code last_error() { return {errno, std::generic_category()}; }

}  // namespace

std::error_code DirectFile::create(const std::string& path) {
  file_ = FileDescriptor(::open(path.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644));
  if (!file_) return last_error();
  ::fcntl(file_.get(), F_SETFL, O_DIRECT);  // On failure, writes use the page cache.
  buffer_.reset(static_cast<char*>(
      std::aligned_alloc(kPageBytes, kBufferBytes + kPageBytes + kZerosAheadBytes)));
  if (!buffer_) return std::make_error_code(std::errc::not_enough_memory);
  return {};
}

std::error_code DirectFile::append(std::string_view bytes) {
  while (!bytes.empty()) {
    const size_t taken = std::min(bytes.size(), kBufferBytes - buffered_);
    std::memcpy(buffer_.get() + buffered_, bytes.data(), taken);
    bytes.remove_prefix(taken);
    buffered_ += taken;
    if (buffered_ == kBufferBytes) {
      if (const std::error_code error = write_buffer(kBufferBytes)) return error;
      buffer_offset_ += kBufferBytes;
      buffered_ = 0;
    }
  }
  return {};
}

std::error_code DirectFile::sync() {
  if (unsynced_bytes() == 0) return {};
  small_syncs_ = unsynced_bytes() <= kSmallSyncBytes ? small_syncs_ + 1 : 0;

  size_t padded = (buffered_ + kPageBytes - 1) / kPageBytes * kPageBytes;
  if (small_syncs_ >= kSmallSyncsBeforeZeros && buffer_offset_ + padded > written_) {
    padded += kZerosAheadBytes;
  }
  std::memset(buffer_.get() + buffered_, 0, padded - buffered_);
  if (const std::error_code error = write_buffer(padded)) return error;
  if (::fdatasync(file_.get()) != 0) return last_error();
  synced_ = size();

  // The last page is written again when it has more in it.
  const size_t whole_pages = buffered_ / kPageBytes * kPageBytes;
  buffered_ -= whole_pages;
  buffer_offset_ += whole_pages;
  std::memmove(buffer_.get(), buffer_.get() + whole_pages, buffered_);
  return {};
}

std::error_code DirectFile::sync_exact_size() {
  if (const std::error_code error = sync()) return error;
  written_ = size();
  if (::ftruncate(file_.get(), static_cast<off_t>(size())) != 0 || ::fdatasync(file_.get()) != 0) {
    return last_error();
  }
  return {};
}

std::error_code DirectFile::write_buffer(size_t bytes) {
  for (size_t done = 0; done < bytes;) {
    const ssize_t wrote = ::pwrite(file_.get(), buffer_.get() + done, bytes - done,
                                   static_cast<off_t>(buffer_offset_ + done));
    if (wrote >= 0) {
      done += static_cast<size_t>(wrote);
    } else if (errno == EINVAL && (::fcntl(file_.get(), F_GETFL) & O_DIRECT) != 0) {
      // The device wants another alignment, and wrote nothing.
      if (::fcntl(file_.get(), F_SETFL, 0) != 0) return last_error();
    } else if (errno != EINTR) {
      return last_error();
    }
  }
  written_ = std::max(written_, buffer_offset_ + bytes);
  return {};
}

}  // namespace tactus::durable
