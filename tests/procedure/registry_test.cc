#include "server/procedure/procedure_registry.h"

#include <cstdlib>
#include <filesystem>
#include <fstream>

#include "tests/client/checks.h"

namespace tactus {
namespace {

namespace fs = std::filesystem;
using enum ErrorCode;

constexpr const char* kPlugin = TACTUS_TEST_PLUGINS "/loader_plugin.so";

class Loader : public testing::Test {
 protected:
  Loader() : folder_(testing::TempDir() + "tactus-plugins-XXXXXX") {
    EXPECT_NE(mkdtemp(folder_.data()), nullptr);
  }
  ~Loader() override {
    unsetenv("TACTUS_TEST_PROCEDURE");
    fs::remove_all(folder_);
  }

  std::string copy_as(const std::string& name) const {
    fs::copy_file(kPlugin, folder_ + "/" + name);
    return folder_ + "/" + name;
  }

  std::string folder_;
  ProcedureRegistry procedures_;
};

TEST_F(Loader, LoadsThePluginsOfAFolderOnce) {
  const std::string file = copy_as("a.so");
  std::ofstream(folder_ + "/notes.txt") << "not a plugin";
  EXPECT_NE(procedures_.find("tactus.get"), nullptr);
  EXPECT_EQ(procedures_.find("first"), nullptr);

  ASSERT_TRUE(succeeds(procedures_.load(folder_)));
  ASSERT_TRUE(succeeds(procedures_.load(file)));
  ASSERT_NE(procedures_.find("first"), nullptr);
  EXPECT_EQ(procedures_.find("first")->options.isolation, ProcedureIsolation::kReadOnly);
  EXPECT_EQ(procedures_.plugin_hashes().size(), 1U);
}

TEST_F(Loader, TheHashFollowsTheContents) {
  const std::string changed = copy_as("loader_plugin.so");
  std::ofstream(changed, std::ios::app) << "x";
  ProcedureRegistry other;
  ASSERT_TRUE(succeeds(procedures_.load(kPlugin)));
  ASSERT_TRUE(succeeds(other.load(changed)));
  EXPECT_NE(procedures_.plugin_hashes().at("loader_plugin.so"),
            other.plugin_hashes().at("loader_plugin.so"));
  EXPECT_TRUE(fails(procedures_.load(changed), kInvalidArgument, "a different plugin"));
}

TEST_F(Loader, NamesAFileThatIsNoPlugin) {
  EXPECT_TRUE(fails(procedures_.load(folder_ + "/missing.so"), kNotFound, "missing.so"));
  std::ofstream(folder_ + "/text.so") << "text";
  EXPECT_TRUE(fails(procedures_.load(folder_), kInvalidArgument, "text.so"));
  const std::string cut = copy_as("cut.so");
  fs::resize_file(cut, 3000);
  EXPECT_TRUE(fails(procedures_.load(cut), kCorrupt, "cut short"));
}

TEST_F(Loader, RefusesAnotherAbi) {
  EXPECT_TRUE(fails(procedures_.load(TACTUS_TEST_PLUGINS "/future_plugin.so"), kInvalidArgument,
                    "future_plugin.so\": it was built for plugin ABI 999"));
  EXPECT_EQ(procedures_.find("first"), nullptr);
}

TEST_F(Loader, RefusesANameThatAnotherPluginHas) {
  ASSERT_TRUE(succeeds(procedures_.load(kPlugin)));
  EXPECT_TRUE(
      fails(procedures_.load(copy_as("twin.so")), kInvalidArgument, "\"first\", which is already"));
}

TEST_F(Loader, AddsNothingOfAPluginWithOneBadName) {
  const std::pair<std::string, std::string> cases[] = {{"first", "already registered"},
                                                       {"tactus.mine", "reserved"},
                                                       {"", "1 to 255"},
                                                       {std::string(256, 'n'), "1 to 255"},
                                                       {"throw", "no licence"}};
  for (const auto& [name, words] : cases) {
    setenv("TACTUS_TEST_PROCEDURE", name.c_str(), 1);
    EXPECT_TRUE(fails(procedures_.load(kPlugin), kInvalidArgument, words));
    EXPECT_EQ(procedures_.find("first"), nullptr);
    EXPECT_TRUE(procedures_.plugin_hashes().empty());
  }
}

}  // namespace
}  // namespace tactus
