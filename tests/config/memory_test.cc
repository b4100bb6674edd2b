// memory_limit = "auto" on made-up hosts, and when the heap is trimmed.
#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>

#include "common/config/folder_limit.h"
#include "common/config/memory_limit.h"
#include "common/heap.h"

namespace tactus {
namespace {

namespace fs = std::filesystem;
using namespace std::chrono_literals;

constexpr uint64_t kMiB = uint64_t{1} << 20;
constexpr uint64_t kGiB = uint64_t{1} << 30;

class MadeUpTree : public testing::Test {
 protected:
  void SetUp() override { ASSERT_NE(mkdtemp(root.data()), nullptr); }
  void TearDown() override { fs::remove_all(root); }

  void put(const std::string& path, const std::string& text) const {
    fs::create_directories(fs::path(root + path).parent_path());
    std::ofstream(root + path) << text << "\n";
  }

  std::string root = testing::TempDir() + "tactus-memory-XXXXXX";
};

class ControlGroups : public MadeUpTree {
 protected:
  void mount_v2(const std::string& top = "/") const {
    put("/proc/self/mountinfo",
        "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
        "30 22 0:26 " +
            top + " /sys/fs/cgroup rw,nosuid shared:9 - cgroup2 cgroup2 rw,nsdelegate");
  }

  void mount_v1(const std::string& top = "/") const {
    put("/proc/self/mountinfo",
        "37 36 0:33 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
        "46 36 0:42 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
        "40 36 0:36 " +
            top + " /sys/fs/cgroup/memory rw master:3 - cgroup cgroup rw,hugetlb,memory");
  }

  uint64_t limit() const { return control_group_memory(root); }
};

TEST_F(ControlGroups, AHostWithoutThemHasNoLimit) { EXPECT_EQ(limit(), kNoMemoryLimit); }

TEST_F(ControlGroups, V2TakesTheLeastOfMaxAndHighAtEveryLevel) {
  mount_v2();
  put("/proc/self/cgroup", "0::/a.slice/b:c/leaf\n1:name=systemd:/");
  put("/sys/fs/cgroup/a.slice/b:c/leaf/memory.max", "max");
  put("/sys/fs/cgroup/a.slice/b:c/leaf/memory.high", "max");
  put("/sys/fs/cgroup/a.slice/sibling/memory.max", "1000");
  EXPECT_EQ(limit(), kNoMemoryLimit);
  put("/sys/fs/cgroup/a.slice/b:c/leaf/memory.max", "9000");
  EXPECT_EQ(limit(), 9000U);
  put("/sys/fs/cgroup/a.slice/memory.max", "8000");
  EXPECT_EQ(limit(), 8000U);
  put("/sys/fs/cgroup/a.slice/b:c/memory.high", "7000");
  EXPECT_EQ(limit(), 7000U);
}

TEST_F(ControlGroups, V2InANamespaceHasItsLimitAtTheTop) {
  mount_v2();
  put("/sys/fs/cgroup/memory.max", "5000");
  for (const char* group : {"0::/", "0::/init.scope"}) {
    put("/proc/self/cgroup", group);
    EXPECT_EQ(limit(), 5000U) << group;
  }
  put("/proc/self/cgroup", "0::/../outside");
  EXPECT_EQ(limit(), kNoMemoryLimit);
}

TEST_F(ControlGroups, V1HasNoLimitAtItsHugeNumberAndInheritsOne) {
  mount_v1();
  put("/proc/self/cgroup", "10:cpu:/other\n4:hugetlb,memory:/a/b\n0::/");
  put("/sys/fs/cgroup/memory/other/memory.limit_in_bytes", "1000");
  put("/sys/fs/cgroup/memory/a/b/memory.limit_in_bytes", "9223372036854771712");
  EXPECT_EQ(limit(), kNoMemoryLimit);
  put("/sys/fs/cgroup/memory/a/b/memory.stat", "cache 7\nhierarchical_memory_limit 6000\nrss 5");
  EXPECT_EQ(limit(), 6000U);
}

TEST_F(ControlGroups, V1InAContainerMountsOnlyItsOwnGroup) {
  mount_v1(R"(/docker/a\040b)");
  put("/sys/fs/cgroup/memory/memory.limit_in_bytes", "4000");
  put("/sys/fs/cgroup/memory/inner/memory.limit_in_bytes", "3000");
  for (const auto& [group, bytes] : {std::pair<std::string, uint64_t>{"/docker/a b", 4000},
                                     {"/", 4000},
                                     {"/docker/a b/inner", 3000},
                                     {"/docker/a bc", kNoMemoryLimit}}) {
    put("/proc/self/cgroup", "4:memory:" + group);
    EXPECT_EQ(limit(), bytes) << group;
  }
}

Settings with_nodes(const std::vector<std::string>& addresses) {
  Settings settings;
  for (const std::string& address : addresses) {
    settings.nodes.push_back(
        {.id = static_cast<NodeId>(settings.nodes.size() + 1), .address = address});
  }
  return settings;
}

TEST(AutomaticLimit, AllNodesFitAtTheirBoundsAndLittleIsWasted) {
  for (const uint64_t usable : {4 * kGiB, 24 * kGiB, 768 * kGiB}) {
    for (const HostMemory host : {HostMemory{usable}, HostMemory{1024 * kGiB, usable}}) {
      for (const unsigned nodes : {1, 3, 16}) {
        const uint64_t most = nodes * resident_bound(memory_limit_in_force({}, host, nodes));
        EXPECT_LE(most, usable / 10 * 9);
        EXPECT_GE(most, usable / 100 * 89);
      }
    }
  }
  EXPECT_EQ(memory_limit_in_force({}, {100 * kMiB}, 3), kLeastMemoryLimit);
  EXPECT_EQ(memory_limit_in_force({}, {8192 * kGiB}, 1), kMostMemoryLimit);
  EXPECT_EQ(memory_limit_in_force({.cluster = {.memory_limit = 9 * kGiB}}, {kGiB}, 3), 9 * kGiB);
}

TEST(AutomaticLimit, WhatIsPinnedIsModestAndWithinTheMemlockLimit) {
  Settings settings = with_nodes({"127.0.0.1:1", "127.0.0.1:2", "127.0.0.1:3"});
  settings.cluster.fabric = FabricKind::kRdma;
  const auto pinned = [&](const HostMemory& host) {
    return pinned_bytes(memory_limit_in_force(settings, host, 3), settings);
  };
  EXPECT_NEAR(pinned({24 * kGiB}), 2 * kGiB - kMiB, kMiB);
  EXPECT_NEAR(pinned({.installed = 24 * kGiB, .lockable = 500 * kMiB}), 499 * kMiB, kMiB);
  EXPECT_EQ(pinned({.installed = 24 * kGiB, .lockable = 8 * kMiB}), pinned({24 * kGiB}));
  EXPECT_EQ(memory_limit_in_force(settings, {512 * kGiB}, 1), 4 * kGiB);
}

TEST(AutomaticLimit, OnlyTheNodesOfThisHostShareIt) {
  const Settings mixed =
      with_nodes({"127.0.0.1:1", "[::1]:2", "198.51.100.1:1", "198.51.100.1:2", "198.51.100.2:1"});
  EXPECT_EQ(nodes_on_this_host(mixed), 2U);
  EXPECT_EQ(nodes_on_this_host(mixed, NodeId{3}), 4U);
  EXPECT_EQ(nodes_on_this_host(with_nodes({"198.51.100.1:1", "198.51.100.2:1"})), 1U);
}

using StoredData = MadeUpTree;

TEST_F(StoredData, AFolderOfTheFirstReleaseKeepsAsMuchOfItsDefaultAsItMayNeed) {
  const FolderLimit folder(root);
  EXPECT_EQ(folder.limit_for(5 * kGiB, 0, {24 * kGiB}), 5 * kGiB);
  EXPECT_EQ(folder.limit_for(5 * kGiB, 100 * kMiB, {24 * kGiB}), 5 * kGiB);
  EXPECT_EQ(folder.limit_for(5 * kGiB, 10 * kGiB, {24 * kGiB}), 18 * kGiB);
  EXPECT_EQ(folder.limit_for(5 * kGiB, 10 * kGiB, {24 * kGiB, 8 * kGiB}), 8 * kGiB);
  put("/memory-needed", "nonsense");
  EXPECT_EQ(folder.limit_for(5 * kGiB, 10 * kGiB, {24 * kGiB}), 18 * kGiB);
}

TEST_F(StoredData, AShareThatShrinksAppliesOnceTheDataIsKnownToFit) {
  const FolderLimit folder(root);
  const auto next = [&] { return folder.limit_for(4 * kGiB, 3 * kGiB, {24 * kGiB}); };
  ASSERT_TRUE(folder.record_start(6 * kGiB).ok());
  EXPECT_EQ(next(), 6 * kGiB);
  ASSERT_TRUE(folder.record_stop(6 * kGiB, 5 * kGiB).ok());
  EXPECT_EQ(next(), 6 * kGiB);
  ASSERT_TRUE(folder.record_stop(6 * kGiB, 2 * kGiB).ok());
  EXPECT_EQ(next(), 4 * kGiB);
  folder.forget();
  EXPECT_EQ(next(), 18 * kGiB);
  EXPECT_FALSE(FolderLimit(root + "/absent").record_start(kGiB).ok());
}

TEST(Heap, ATrimIsDueAfterGrowthOrLoadButNotAllTheTime) {
  const Instant start{100s};
  TrimSchedule schedule(start);
  EXPECT_FALSE(schedule.is_due(start + 100ms, 15 * kMiB, 1));
  EXPECT_TRUE(schedule.is_due(start + 200ms, 50 * kMiB, 2));
  schedule.on_trimmed(start + 200ms, start + 205ms, 40 * kMiB);
  EXPECT_FALSE(schedule.is_due(start + 600ms, 90 * kMiB, 3)) << "it rests after a trim";
  EXPECT_FALSE(schedule.is_due(start + 1500ms, 45 * kMiB, 3));
  EXPECT_TRUE(schedule.is_due(start + 1600ms, 45 * kMiB, 3)) << "the load has ended";
  schedule.on_trimmed(start + 1600ms, start + 1600ms, 40 * kMiB);
  EXPECT_FALSE(schedule.is_due(start + 6s, 40 * kMiB, 3));
  EXPECT_TRUE(schedule.is_due(start + 7s, 40 * kMiB, 3));
}

TEST(Heap, UnderPressureATrimDoesNotWaitForItsRest) {
  const Instant start{100s};
  TrimSchedule schedule(start);
  schedule.on_trimmed(start, start + 30ms, 40 * kMiB);
  EXPECT_FALSE(schedule.is_due(start + 40ms, 90 * kMiB, 1));
  EXPECT_TRUE(schedule.is_due_under_pressure(start + 40ms, 43 * kMiB));
  EXPECT_FALSE(schedule.is_due_under_pressure(start + 40ms, 41 * kMiB));
  EXPECT_TRUE(schedule.is_due_under_pressure(start + 90ms, 41 * kMiB));
  EXPECT_FALSE(schedule.is_due_under_pressure(start + 2s, 41 * kMiB))
      << "an idle node has no more to give";
}

TEST(Heap, ATrimGivesBackFreeBlocksAmongLiveOnes) {
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
  GTEST_SKIP() << "a sanitizer has its own heap";
#endif
  std::vector<std::string> blocks(2000, std::string(32 << 10, 'x'));
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (i % 100 != 99) std::string().swap(blocks[i]);
  }
  const uint64_t before = resident_memory().anonymous;
  trim_heap();
  EXPECT_LT(resident_memory().anonymous + 50 * kMiB, before);
}

}  // namespace
}  // namespace tactus
