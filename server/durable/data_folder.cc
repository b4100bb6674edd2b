#include "server/durable/data_folder.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <filesystem>
#include <system_error>

#include "common/log.h"
#include "server/durable/format.h"

namespace tactus::durable {
namespace {

namespace fs = std::filesystem;

constexpr const char* kMarker = "TACTUS";
constexpr const char* kNote = "VIEW";
constexpr const char* kNoteDraft = "VIEW.new";
constexpr const char* kLog = "wal";
constexpr const char* kCheckpoints = "checkpoints";
constexpr std::string_view kAsidePrefix = "damaged-";
constexpr std::string_view kLimitPrefix = "memory-needed";  // FolderLimit's file, and its draft.

Error failed(std::string_view action, const std::string& path,
             std::error_code cause = {errno, std::generic_category()}) {
  return {ErrorCode::kIo,
          fmt::format("cannot {} {}: {}; data_dir must be a folder that this user can write, on a "
                      "working disk with free space",
                      action, path, cause.message())};
}

bool present(const fs::path& path) {
  std::error_code ignored;
  return fs::exists(path, ignored);
}

// Creates the missing folders of an absolute path, so that they survive a power cut.
Result<void> create_synced(const fs::path& folder) {
  if (present(folder)) return {};
  if (folder.has_relative_path()) TACTUS_TRY(create_synced(folder.parent_path()));
  std::error_code cause;
  fs::create_directory(folder, cause);
  if (cause) return failed("create", folder, cause);
  return sync_path(folder.parent_path());
}

Result<FileDescriptor> lock(const std::string& path) {
  FileDescriptor folder(::open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!folder) return failed("open data folder", path);
  if (::flock(folder.get(), LOCK_EX | LOCK_NB) == 0) return folder;
  if (errno != EWOULDBLOCK) return failed("lock data folder", path);
  return Error{ErrorCode::kUnavailable,
               fmt::format("data folder {} is already in use; stop the node that has it open, or "
                           "give this node its own data_dir",
                           path)};
}

// A folder without a marker must hold nothing but what a node or a file system leaves there.
Result<void> check_not_foreign(const std::string& path) {
  if (present(fs::path(path) / kMarker)) return {};
  const bool lost_its_marker = present(fs::path(path) / kLog / "CURRENT");
  std::error_code cause;
  for (fs::directory_iterator it(path, cause), end; !cause && it != end; it.increment(cause)) {
    const std::string name = it->path().filename();
    if (name == "lost+found" || name.starts_with(kAsidePrefix) || name.starts_with(kLimitPrefix))
      continue;
    if (lost_its_marker && (name == kLog || name == kCheckpoints || name.starts_with(kNote)))
      continue;
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("{} is not a Tactus data folder, and holds {}; set data_dir to a new "
                             "or empty folder",
                             path, quote(name))};
  }
  if (cause) return failed("list", path, cause);
  return {};
}

}  // namespace

Result<void> sync_path(const std::string& path) {
  const FileDescriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file || ::fsync(file.get()) != 0) return failed("sync", path);
  return {};
}

Result<DataFolder> DataFolder::open(const std::string& path) {
  std::error_code cause;
  const fs::path absolute = fs::absolute(path, cause);
  if (cause) return failed("use data folder", quote(path), cause);
  TACTUS_TRY(create_synced(absolute));
  TACTUS_TRY_ASSIGN(FileDescriptor held, lock(path));
  TACTUS_TRY(check_not_foreign(path));

  DataFolder folder(path, std::move(held));
  TACTUS_TRY(folder.open_marker());
  TACTUS_TRY(create_synced(absolute / kLog));
  TACTUS_TRY(create_synced(absolute / kCheckpoints));
  return folder;
}

Result<std::string> DataFolder::set_aside(const std::string& path) {
  TACTUS_TRY_ASSIGN(const FileDescriptor held, lock(path));
  TACTUS_TRY(check_not_foreign(path));
  std::string aside;
  for (unsigned number = 1; aside.empty() || present(aside); ++number) {
    aside = fmt::format("{}/{}{}", path, kAsidePrefix, number);
  }
  std::error_code cause;
  fs::create_directory(aside, cause);
  if (cause) return failed("create", aside, cause);

  // The marker moves last, so a crash halfway leaves a folder that is still seen as a node's, and
  // as damaged.
  for (const char* name : {kNoteDraft, kNote, kCheckpoints, kLog, kMarker}) {
    const fs::path source = fs::path(path) / name;
    if (!present(source)) continue;
    fs::rename(source, fs::path(aside) / name, cause);
    if (cause) return failed("move", source, cause);
    TACTUS_TRY(sync_path(aside));
    TACTUS_TRY(sync_path(path));
  }
  return aside;
}

std::string DataFolder::log_path() const { return fs::path(path_) / kLog; }

std::string DataFolder::checkpoints_path() const { return fs::path(path_) / kCheckpoints; }

Result<void> DataFolder::set_synced_entry(uint64_t entry) {
  begin_structure(buffer_, Kind::kMarker);
  buffer_.put_fixed(entry);
  const std::string_view bytes = finish_structure(buffer_);
  errno = ENOSPC;  // A short write does not set errno.
  if (::pwrite(marker_.get(), bytes.data(), bytes.size(), 0) != std::ssize(bytes)) {
    return failed("write the file TACTUS in", path_);
  }
  synced_entry_ = entry;
  return {};
}

Result<void> DataFolder::sync_marker() {
  if (::fdatasync(marker_.get()) != 0) return failed("sync the file TACTUS in", path_);
  return {};
}

Result<std::string> DataFolder::load_note() const {
  const std::string path = fs::path(path_) / kNote;
  const FileDescriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file && errno == ENOENT) return std::string();
  if (!file) return failed("open", path);
  std::string note;
  for (std::array<char, 4096> bytes{};;) {
    const ssize_t size = ::read(file.get(), bytes.data(), bytes.size());
    if (size < 0) return failed("read", path);
    if (size == 0) return note;
    note.append(bytes.data(), static_cast<size_t>(size));
  }
}

Result<void> DataFolder::save_note(std::string_view note) const {
  const std::string draft = fs::path(path_) / kNoteDraft;
  const FileDescriptor file(::open(draft.c_str(), O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644));
  if (!file) return failed("create", draft);
  errno = ENOSPC;  // A short write does not set errno.
  if (::write(file.get(), note.data(), note.size()) != std::ssize(note))
    return failed("write", draft);
  if (::fdatasync(file.get()) != 0) return failed("sync", draft);
  if (::rename(draft.c_str(), (fs::path(path_) / kNote).c_str()) != 0)
    return failed("rename", draft);
  return sync_path(path_);
}

Result<void> DataFolder::open_marker() {
  // The marker is synced before anything else is created.
  const bool has_data = present(log_path()) || present(checkpoints_path());
  const std::string marker = fs::path(path_) / kMarker;
  marker_ =
      FileDescriptor(::open(marker.c_str(), O_RDWR | O_CLOEXEC | (has_data ? 0 : O_CREAT), 0644));
  if (!marker_) {
    if (has_data && errno == ENOENT) return damaged(path_, "the file TACTUS is missing");
    return failed("open", marker);
  }

  std::array<char, 512> bytes{};
  const ssize_t size = ::pread(marker_.get(), bytes.data(), bytes.size(), 0);
  if (size < 0) return failed("read", marker);
  if (!has_data && bytes == decltype(bytes){}) {
    TACTUS_TRY(set_synced_entry(0));
    TACTUS_TRY(sync_marker());
    return sync_path(path_);
  }
  TACTUS_TRY_ASSIGN(Reader fields, open_structure({bytes.data(), static_cast<size_t>(size)},
                                                  Kind::kMarker, path_));
  synced_entry_ = fields.fixed<uint64_t>();
  return {};
}

}  // namespace tactus::durable
