#include "server/procedure/procedure_registry.h"

#include <dlfcn.h>
#include <elf.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>
#include <fstream>
#include <set>
#include <sstream>
#include <vector>

#include "common/bytes.h"
#include "common/log.h"
#include "common/routing.h"
#include "server/procedure/builtins.h"
#include "server/procedure/private_image.h"

namespace tactus {
namespace {

namespace fs = std::filesystem;

// Holds what a plugin registers until all of it has been checked.
struct Offer final : Registry {
  void add_procedure(std::string_view name, ProcedureBody body,
                     const ProcedureOptions& options) override {
    routines.push_back({.name = std::string(name), .body = body, .options = options});
  }
  void add_job(std::string_view name, JobFactory factory) override {
    routines.push_back({.name = std::string(name), .job = factory});
  }

  std::vector<Routine> routines;
};

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

Error naming_plugin(const std::string& path, const Error& cause) {
  return {cause.code, fmt::format("cannot load the plugin \"{}\": {}", path, cause.message)};
}

Result<std::string> read_plugin(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  if (!file) {
    return Error{errno == ENOENT ? ErrorCode::kNotFound : ErrorCode::kIo,
                 std::generic_category().message(errno) + "; check the setting \"plugins\""};
  }
  std::ostringstream stream;
  stream << file.rdbuf();
  std::string contents = std::move(stream).str();

  // The dynamic loader maps a file that was cut short, and then dies of SIGBUS.
  const auto header = Reader(contents).fixed<Elf64_Ehdr>();
  if (!contents.starts_with(ELFMAG)) {
    return invalid("it is not a shared library; build it with tactus_add_plugin()");
  }
  if (header.e_shoff + size_t{header.e_shnum} * header.e_shentsize > contents.size()) {
    return Error{ErrorCode::kCorrupt, "the file is cut short; copy it again"};
  }
  return contents;
}

Result<std::vector<Routine>> routines_of(void* plugin) {
  const auto abi = reinterpret_cast<uint32_t (*)()>(dlsym(plugin, "tactus_plugin_abi"));
  const auto enrol = reinterpret_cast<void (*)(Registry&)>(dlsym(plugin, "tactus_plugin_register"));
  if (abi == nullptr || enrol == nullptr) {
    return invalid("it registers nothing; add TACTUS_PLUGIN(registry) to one of its files");
  }
  if (abi() != kPluginAbi) {
    return invalid(
        fmt::format("it was built for plugin ABI {} and this node has {}; rebuild it with this "
                    "version's headers",
                    abi(), kPluginAbi));
  }
  Offer offer;
  try {
    enrol(offer);
  } catch (const std::exception& thrown) {
    return invalid(fmt::format("its registration threw {}", quote(thrown.what())));
  } catch (...) {
    return invalid("its registration threw an exception");
  }
  return std::move(offer.routines);
}

// Follows dlopen(). `contents` is what the file held before that, and what its hash stands for.
Result<void> detach_from_file(const std::string& path, const std::string& contents,
                              const std::set<uintptr_t>& loaded_before) {
  if (const Result<void> copied = copy_libraries_into_memory(loaded_before); !copied.ok()) {
    log_warning("{}; do not overwrite that file while this process runs", copied.error().message);
  }
  TACTUS_TRY_ASSIGN(const std::string now, read_plugin(path));
  if (now == contents) return {};
  return Error{ErrorCode::kUnavailable, "the file changed while it was being loaded; start again"};
}

Result<void> check_routine(const Routine& routine, bool taken) {
  const auto refuse = [&](std::string_view why) {
    return invalid(fmt::format("it registers {}, {}", quote(routine.name), why));
  };
  if (routine.name.empty() || routine.name.size() > kMaxNameBytes) {
    return refuse(fmt::format("but a name has 1 to {} bytes", kMaxNameBytes));
  }
  if (routine.name.starts_with(wire::kBuiltinPrefix)) {
    return refuse("but names that start with \"tactus.\" are reserved; choose another");
  }
  if (taken) return refuse("which is already registered; rename one of the two");
  if (routine.body == nullptr && routine.job == nullptr) return refuse("with a null function");
  return {};
}

}  // namespace

ProcedureRegistry::ProcedureRegistry() {
  add_row_builtins(*this);
  add_table_builtins(*this);
  add_commit_builtin(*this);
  for (Routine& routine : routines_) routine.builtin = true;
}

Result<void> ProcedureRegistry::load(const std::string& path, PluginImage image) {
  std::error_code failure;
  std::set<std::string> files;
  if (fs::is_directory(path, failure)) {
    for (fs::directory_iterator entry(path, failure); !failure && entry != fs::directory_iterator();
         entry.increment(failure)) {
      if (entry->path().extension() == ".so") files.insert(entry->path());
    }
    if (failure) return naming_plugin(path, {ErrorCode::kIo, failure.message()});
  } else {
    files.insert(path);
  }
  for (const std::string& file : files) {
    if (Result<void> loaded = load_file(file, image); !loaded.ok()) {
      return naming_plugin(file, loaded.error());
    }
  }
  return {};
}

Result<void> ProcedureRegistry::load_file(const std::string& path, PluginImage image) {
  TACTUS_TRY_ASSIGN(const std::string contents, read_plugin(path));
  const std::string name = fs::path(path).filename();
  const std::string hash = fmt::format("{:016x}", hash_key(contents));
  if (const auto loaded = plugin_hashes_.find(name); loaded != plugin_hashes_.end()) {
    if (loaded->second == hash) return {};
    return invalid("a different plugin with that file name is loaded; remove or rename one");
  }

  // Given no slash, dlopen() would search the system's folders. A plugin is never unloaded.
  const std::string located = path.find('/') == std::string::npos ? "./" + path : path;
  const std::set<uintptr_t> loaded_before = loaded_libraries();
  void* const plugin = dlopen(located.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (plugin == nullptr) return invalid(dlerror());
  Result<void> adopted;
  if (image == PluginImage::kPrivate) adopted = detach_from_file(path, contents, loaded_before);
  if (adopted.ok()) adopted = adopt(plugin, name);
  if (!adopted.ok()) {
    dlclose(plugin);
    return adopted;
  }
  plugin_hashes_.emplace(name, hash);
  return {};
}

Result<void> ProcedureRegistry::adopt(void* plugin, const std::string& file_name) {
  TACTUS_TRY_ASSIGN(std::vector<Routine> offered, routines_of(plugin));
  std::set<std::string> names;
  for (const Routine& routine : offered) {
    const bool repeated = !names.insert(routine.name).second;
    TACTUS_TRY(check_routine(routine, repeated || find(routine.name) != nullptr));
  }
  for (Routine& routine : offered) {
    routine.plugin = file_name;
    add(std::move(routine));
  }
  return {};
}

void ProcedureRegistry::add_procedure(std::string_view name, ProcedureBody body,
                                      const ProcedureOptions& options) {
  add({.name = std::string(name), .body = body, .options = options});
}

void ProcedureRegistry::add_job(std::string_view name, JobFactory factory) {
  add({.name = std::string(name), .job = factory});
}

void ProcedureRegistry::add(Routine routine) {
  routine.number = routines_.size();
  const Routine& stored = routines_.emplace_back(std::move(routine));
  const bool name_was_free = by_name_.emplace(stored.name, &stored).second;
  TACTUS_CHECK(name_was_free);
}

const Routine* ProcedureRegistry::find(std::string_view name) const {
  const auto found = by_name_.find(name);
  return found == by_name_.end() ? nullptr : found->second;
}

const std::map<std::string, std::string>& ProcedureRegistry::plugin_hashes() const {
  return plugin_hashes_;
}

}  // namespace tactus
