#include "common/config/folder_limit.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <filesystem>

#include "common/config/memory_limit.h"
#include "common/config/text_file.h"
#include "common/config/units.h"
#include "common/file_descriptor.h"
#include "common/log.h"

namespace tactus {
namespace {

constexpr uint64_t kMiB = uint64_t{1} << 20;

// The smallest rows, with their places in an index, take several times their records' bytes.
constexpr uint64_t kMostMemoryPerStoredByte = 16;

uint64_t in_whole_mebibytes(uint64_t bytes) { return (bytes + kMiB - 1) / kMiB * kMiB; }

}  // namespace

uint64_t FolderLimit::limit_for(uint64_t share, uint64_t stored_bytes,
                                const HostMemory& host) const {
  const Result<std::string> text = read_text_file(path_);
  const Result<uint64_t> recorded = text.ok() ? parse_size(trim(*text)) : text.error();
  // A folder without the file may have been written under the default of release 0.1.
  const uint64_t written_under = recorded.ok() ? *recorded : host.installed / 4 * 3;
  const uint64_t needed = std::min(
      {written_under, stored_bytes * kMostMemoryPerStoredByte, host.usable(), kMostMemoryLimit});
  return std::max(share, in_whole_mebibytes(needed));
}

Result<void> FolderLimit::record_start(uint64_t limit) const {
  const std::string text = format_size(limit) + "\n";
  const std::string draft = path_ + ".new";
  const FileDescriptor folder(
      open(std::filesystem::path(path_).parent_path().c_str(), O_RDONLY | O_CLOEXEC));
  const FileDescriptor file(open(draft.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600));
  if (folder && file && write(file.get(), text.data(), text.size()) == std::ssize(text) &&
      fsync(file.get()) == 0 && rename(draft.c_str(), path_.c_str()) == 0 &&
      fsync(folder.get()) == 0) {
    return {};
  }
  return Error{ErrorCode::kIo, fmt::format("cannot write {}: {}", path_, std::strerror(errno))};
}

// The margin covers the time between two readings of the peak, and leaves the node room to write.
Result<void> FolderLimit::record_stop(uint64_t limit, uint64_t peak_bytes) const {
  return record_start(
      std::min(limit, in_whole_mebibytes(peak_bytes + peak_bytes / 2 + kLeastMemoryLimit)));
}

void FolderLimit::forget() const { unlink(path_.c_str()); }

}  // namespace tactus
