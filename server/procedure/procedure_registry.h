// The procedures and jobs that a node can run.
#pragma once

#include <deque>
#include <map>
#include <string>
#include <string_view>
#include <unordered_map>

#include "tactus/procedure.h"

namespace tactus {

// A procedure or a job: one of `body` and `job` is set.
struct Routine {
  std::string name;
  ProcedureBody body = nullptr;
  ProcedureOptions options;
  JobFactory job = nullptr;
  std::string plugin;    // Its file's name; empty for a routine that is linked in.
  size_t number = 0;     // Its place in ProcedureRegistry::routines().
  bool builtin = false;  // It is Tactus's own code, and not a user's.
};

// Where a loaded plugin's code and data lie.
enum class PluginImage {
  kPrivate,  // In the process's own memory, so that its file may be overwritten.
  kMapped,   // In its file, where every profiler and memory checker expects them.
};

// Filled at start-up; after that any thread may search it.
class ProcedureRegistry final : public Registry {
 public:
  // Holds the built-in procedures.
  ProcedureRegistry();
  ProcedureRegistry(const ProcedureRegistry&) = delete;
  ProcedureRegistry& operator=(const ProcedureRegistry&) = delete;

  // Loads a plugin, or each *.so in a folder. Fails, naming the file, if it cannot be loaded, was
  // built for another ABI, or registers a name that is taken or starts with "tactus."; nothing of
  // that plugin is then added. A second copy of a loaded plugin is skipped.
  Result<void> load(const std::string& path, PluginImage image = PluginImage::kPrivate);

  // For routines that are linked in. The name must be free.
  void add_procedure(std::string_view name, ProcedureBody body,
                     const ProcedureOptions& options = {}) override;
  void add_job(std::string_view name, JobFactory factory) override;

  // Null if there is none. Does not allocate; the address is stable.
  const Routine* find(std::string_view name) const;

  const std::deque<Routine>& routines() const { return routines_; }

  // Each plugin's file name, with a hash of its contents.
  const std::map<std::string, std::string>& plugin_hashes() const;

 private:
  Result<void> load_file(const std::string& path, PluginImage image);
  Result<void> adopt(void* plugin, const std::string& file_name);
  void add(Routine routine);

  std::deque<Routine> routines_;
  std::unordered_map<std::string_view, const Routine*> by_name_;
  std::map<std::string, std::string> plugin_hashes_;
};

}  // namespace tactus
