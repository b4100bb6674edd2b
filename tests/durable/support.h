// What the tests of Storage share: a model of its contents, and a folder that removes itself.
#pragma once

#include <gtest/gtest.h>

#include <cstdlib>
#include <filesystem>
#include <map>
#include <string>
#include <vector>

#include "common/log.h"
#include "common/random.h"
#include "server/durable/storage.h"

#define ASSERT_OK(result) ASSERT_EQ(::tactus::message_of(result), "")

namespace tactus {

inline constexpr NodeId kNode{3};
inline constexpr uint64_t kDiskId = 77;

using Chunks = std::vector<std::string>;

template <typename T>
std::string message_of(const Result<T>& result) {
  return result.ok() ? "" : "failed: " + result.error().message;
}

template <typename T>
testing::AssertionResult fails_with(const Result<T>& result, ErrorCode code,
                                    std::string_view words = "") {
  if (result.ok()) return testing::AssertionFailure() << "it succeeded";
  const Error& error = result.error();
  return testing::AssertionResult(error.code == code &&
                                  error.message.find(words) != std::string::npos)
         << name_of(error.code) << ": " << error.message;
}

// All that a freshly opened Storage shows.
struct Contents {
  uint64_t disk_id = kDiskId;
  std::string cluster_id;
  ViewNumber view{};
  Epoch checkpoint{};
  Epoch prepared{};
  Epoch committed{};
  Chunks checkpoint_chunks;
  std::map<Epoch, Chunks> log;

  bool operator==(const Contents&) const = default;

  friend void PrintTo(const Contents& c, std::ostream* out) {
    *out << fmt::format(
        "disk {}, view {}, checkpoint {} of {} chunks, prepared {}, committed {}, log", c.disk_id,
        raw(c.view), raw(c.checkpoint), c.checkpoint_chunks.size(), raw(c.prepared),
        raw(c.committed));
    for (const auto& [epoch, chunks] : c.log) *out << ' ' << raw(epoch);
  }
};

inline Result<Contents> contents_of(const Storage& storage) {
  const StoredState& state = storage.opened_state();
  Contents contents{state.identity.disk_id,
                    state.identity.cluster_id,
                    state.view,
                    state.checkpoint,
                    state.prepared,
                    state.committed};
  TACTUS_TRY(storage.read_checkpoint(0, 1, [&](std::string_view chunk) {
    contents.checkpoint_chunks.emplace_back(chunk);
    return Result<void>();
  }));
  TACTUS_TRY(storage.read_log([&](Epoch epoch, std::span<const std::string_view> chunks) {
    EXPECT_TRUE(contents.log.empty() || contents.log.rbegin()->first < epoch);
    contents.log[epoch] = Chunks(chunks.begin(), chunks.end());
    return Result<void>();
  }));
  return contents;
}

inline Result<Contents> recover(Disk& disk) {
  TACTUS_TRY_ASSIGN(const auto storage, Storage::open(disk, kNode, kDiskId));
  return contents_of(*storage);
}

inline Result<void> prepare(Storage& storage, uint64_t epoch, const Chunks& chunks) {
  const std::vector<std::string_view> views(chunks.begin(), chunks.end());
  return storage.prepare(Epoch{epoch}, Epoch{epoch - 1}, views);
}

inline Result<void> checkpoint(Storage& storage, uint64_t epoch, const Chunks& chunks) {
  TACTUS_TRY(storage.begin_checkpoint());
  for (const std::string& chunk : chunks) TACTUS_TRY(storage.append_checkpoint(chunk));
  return storage.finish_checkpoint(Epoch{epoch});
}

inline std::string random_bytes(Random& random, size_t size) {
  std::string bytes(size + sizeof(uint64_t), '\0');
  for (size_t at = 0; at < size; at += sizeof(uint64_t)) write_fixed(&bytes[at], random.next());
  bytes.resize(size);
  return bytes;
}

class TemporaryFolder {
 public:
  TemporaryFolder() { TACTUS_CHECK(::mkdtemp(path_.data()) != nullptr); }
  TemporaryFolder(const TemporaryFolder&) = delete;
  TemporaryFolder& operator=(const TemporaryFolder&) = delete;
  ~TemporaryFolder() { std::filesystem::remove_all(path_); }

  std::string operator/(std::string_view name) const { return fmt::format("{}/{}", path_, name); }

 private:
  std::string path_ = std::filesystem::temp_directory_path() / "tactus-durable-XXXXXX";
};

}  // namespace tactus
