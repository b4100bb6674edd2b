#include "common/config/load.h"

#include <toml++/toml.h>

#include <algorithm>
#include <filesystem>

#include "common/config/check.h"
#include "common/config/schema.h"
#include "common/config/suggest.h"
#include "common/config/text_file.h"
#include "common/config/units.h"

namespace tactus {
namespace {

namespace fs = std::filesystem;

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

// An error that the caller puts after the file's name.
Error at_line(size_t line, std::string_view message) {
  return invalid(fmt::format(":{}: {}", line, message));
}

std::vector<std::string> split(std::string_view text, char separator) {
  std::vector<std::string> pieces;
  while (!text.empty()) {
    const size_t end = std::min(text.find(separator), text.size());
    pieces.emplace_back(text.substr(0, end));
    text.remove_prefix(std::min(end + 1, text.size()));
  }
  return pieces;
}

// Returns a hint on the TOML mistakes that people most often make in a line, or nothing.
std::string_view syntax_hint(std::string_view line) {
  const auto holds = [line](std::string_view part) { return line.find(part) != line.npos; };
  if (holds("\xc2\xa0")) return "; the line has a no-break space, which should be a plain one";
  if (holds("\xe2\x80\x9c") || holds("\xe2\x80\x9d")) return "; use straight quotes";
  if (!holds("=") || holds("\"") || holds("'")) return "";
  return R"(; text, sizes and durations go in quotes, as in memory_limit = "256MiB")";
}

Result<toml::table> parse_toml(std::string_view text) {
  const std::vector<std::string> lines = split(text, '\n');
  for (size_t i = 0; i < lines.size(); ++i) {
    if (!is_utf8(lines[i])) return at_line(i + 1, "this line is not UTF-8; save the file as UTF-8");
  }
  try {
    return toml::parse(text);
  } catch (const toml::parse_error& error) {
    const size_t line = error.source().begin.line;
    const std::string_view hint = line - 1 < lines.size() ? syntax_hint(lines[line - 1]) : "";
    return at_line(line, fmt::format("{}{}", error.description(), hint));
  }
}

Result<void> assign_item(const Setting& setting, const toml::node& value) {
  if (const auto* text = value.as_string()) return setting.parse(trim(text->get()));
  if (const auto* number = value.as_integer()) return setting.parse(std::to_string(number->get()));
  if (const auto* truth = value.as_boolean()) return setting.parse(truth->get() ? "true" : "false");
  if (const auto* real = value.as_floating_point()) {
    return setting.parse(fmt::format("{}", real->get()));
  }
  return invalid(value.is_array() ? "takes one value, not a list"
                                  : "takes a string, a number, true or false");
}

Result<void> assign(const Setting& setting, const toml::node& value) {
  if (setting.list != nullptr) setting.list->clear();
  if (setting.list == nullptr || !value.is_array()) return assign_item(setting, value);
  for (const toml::node& item : *value.as_array()) TACTUS_TRY(assign_item(setting, item));
  return {};
}

// Returns a table's keys in the file's order, so that the first mistake is the one reported.
std::vector<const toml::key*> keys_in_order(const toml::table& table) {
  std::vector<const toml::key*> keys;
  for (const auto& [key, value] : table) keys.push_back(&key);
  std::sort(keys.begin(), keys.end(), [](const toml::key* left, const toml::key* right) {
    return left->source().begin < right->source().begin;
  });
  return keys;
}

// Says where a key belongs if it is merely in the wrong table.
std::string describe_unknown(std::string_view key, const toml::node& value, const Error& unknown) {
  ClusterSettings cluster;
  NodeSettings node;
  if (find_setting(settings_of(cluster), key).ok()) {
    return fmt::format("{} is for the whole cluster; move it above the first table", key);
  }
  if (find_setting(settings_of(node), key).ok()) {
    return fmt::format("{} belongs in a [[node]] table", key);
  }
  if (!value.is_table() && !value.is_array_of_tables()) return unknown.message;
  const std::string tables[] = {"coordinator", "node"};
  return fmt::format("unknown table {}: there are only [[coordinator]] and [[node]]{}", quote(key),
                     did_you_mean(key, tables));
}

Result<void> read_key(std::span<const Setting> settings, const toml::key& key,
                      const toml::node& value) {
  const size_t line = key.source().begin.line;
  const Result<const Setting*> setting = find_setting(settings, key.str());
  if (!setting.ok()) return at_line(line, describe_unknown(key.str(), value, setting.error()));
  const Result<void> assigned = assign(**setting, value);
  if (assigned.ok()) return {};
  return at_line(line, fmt::format("{}: {}", key.str(), assigned.error().message));
}

template <typename Daemon>
Result<void> read_daemons(const toml::key& name, const toml::node& value,
                          std::vector<Daemon>& daemons) {
  if (!value.is_array_of_tables()) {
    return at_line(name.source().begin.line,
                   fmt::format("write each {0} as [[{0}]], in double brackets", name.str()));
  }
  for (const toml::node& element : *value.as_array()) {
    const toml::table& table = *element.as_table();
    const std::vector<Setting> settings = settings_of(daemons.emplace_back());
    for (const toml::key* key : keys_in_order(table)) {
      TACTUS_TRY(read_key(settings, *key, *table.get(key->str())));
    }
  }
  return {};
}

void make_absolute(std::string& path, const fs::path& base) {
  if (path.empty()) return;
  std::error_code no_working_folder;
  path = fs::absolute(base / path, no_working_folder).lexically_normal().string();
  if (path.size() > 1 && path.back() == '/') path.pop_back();
}

void make_paths_absolute(ClusterSettings& cluster, const fs::path& base) {
  for (std::string& plugin : cluster.plugins) make_absolute(plugin, base);
  make_absolute(cluster.credentials, base);
  make_absolute(cluster.etcd_credentials, base);
}

Result<Settings> read_settings(std::string_view text, const fs::path& folder) {
  TACTUS_TRY_ASSIGN(const toml::table root, parse_toml(text));
  Settings settings;
  const std::vector<Setting> cluster = settings_of(settings.cluster);
  for (const toml::key* key : keys_in_order(root)) {
    const toml::node& value = *root.get(key->str());
    if (*key == "coordinator") {
      TACTUS_TRY(read_daemons(*key, value, settings.coordinators));
    } else if (*key == "node") {
      TACTUS_TRY(read_daemons(*key, value, settings.nodes));
    } else {
      TACTUS_TRY(read_key(cluster, *key, value));
    }
  }
  if (!root.contains("replicas") && settings.nodes.size() == 1) settings.cluster.replicas = 1;
  make_paths_absolute(settings.cluster, folder);
  for (CoordinatorSettings& one : settings.coordinators) make_absolute(one.data_dir, folder);
  for (NodeSettings& node : settings.nodes) make_absolute(node.data_dir, folder);

  const std::optional<SettingsProblem> problem = find_problem(settings);
  if (!problem) return settings;
  const toml::node* culprit = root.at_path(problem->where).node();
  if (culprit == nullptr) return invalid(": " + problem->message);
  return at_line(culprit->source().begin.line, problem->message);
}

// The lines of a file, each with its newline, so that emptying one keeps the others' numbers.
class Lines {
 public:
  explicit Lines(std::string_view text) : lines_(split(text, '\n')) {
    for (std::string& line : lines_) line += '\n';
  }

  void erase(const toml::source_region& region) {
    for (size_t line = region.begin.line; line <= region.end.line; ++line) at(line).clear();
  }

  // Writes `key = value` over the key's line, or else over its commented-out default, or else at
  // the top of the file.
  void set(const toml::table& root, const std::string& key, const std::string& value) {
    const std::string line = fmt::format("{} = {}\n", key, value);
    if (const toml::node* old = root.get(key)) {
      erase(old->source());
      at(old->source().begin.line) = line;
      return;
    }
    for (std::string& other : lines_) {
      if (trim(other).starts_with('[')) break;
      if (!other.starts_with("#" + key + " = ")) continue;
      other = line;
      return;
    }
    added_ += line;
  }

  std::string text() const { return added_ + join(lines_, ""); }

 private:
  std::string& at(size_t number) { return lines_.at(number - 1); }

  std::string added_;
  std::vector<std::string> lines_;
};

bool has_node(const Settings& settings, NodeId id) {
  return std::any_of(settings.nodes.begin(), settings.nodes.end(),
                     [id](const NodeSettings& node) { return node.id == id; });
}

}  // namespace

Result<Settings> parse_settings(std::string_view text, const std::string& path) {
  Result<Settings> settings = read_settings(text, fs::path(path).parent_path());
  if (settings.ok()) return settings;
  return invalid(path + settings.error().message);
}

Result<Settings> load_settings(const std::string& path) {
  TACTUS_TRY_ASSIGN(const std::string text, read_text_file(path));
  return parse_settings(text, path);
}

Result<std::string> assign_setting(ClusterSettings& cluster, std::string_view assignment) {
  const size_t equals = assignment.find('=');
  if (equals == std::string_view::npos) return invalid(quote(assignment) + " is not KEY=VALUE");
  const std::string_view bare = trim(assignment.substr(equals + 1));
  const std::vector<Setting> settings = settings_of(cluster);
  TACTUS_TRY_ASSIGN(const Setting* setting,
                    find_setting(settings, trim(assignment.substr(0, equals))));

  Result<void> assigned;
  const Result<toml::table> parsed = parse_toml(fmt::format("value = {}", bare));
  if (parsed.ok() && parsed->size() == 1) {
    assigned = assign(*setting, *parsed->get("value"));
  } else if (setting->list != nullptr) {
    toml::array items;
    for (std::string& item : split(bare, ',')) items.push_back(std::move(item));
    assigned = assign(*setting, items);
  } else {
    assigned = setting->parse(bare);
  }
  if (!assigned.ok()) return invalid(setting->key + ": " + assigned.error().message);
  make_paths_absolute(cluster, "");
  return setting->key;
}

Result<std::string> edit_settings(std::string_view text, Settings before, Settings after) {
  TACTUS_TRY_ASSIGN(const toml::table root, parse_toml(text));
  Lines lines(text);
  const std::vector<Setting> old_values = settings_of(before.cluster);
  const std::vector<Setting> new_values = settings_of(after.cluster);
  const bool resized = before.nodes.size() != after.nodes.size();
  for (size_t i = 0; i < new_values.size(); ++i) {
    const std::string& key = new_values[i].key;
    const std::string value = new_values[i].print();
    // The default of `replicas` depends on the number of nodes, so a resize writes the value out to
    // keep it from changing.
    const bool keep_value = resized && key == "replicas" && !root.contains(key);
    if (keep_value || value != old_values[i].print()) lines.set(root, key, value);
  }
  for (size_t i = 0; i < before.nodes.size(); ++i) {
    if (has_node(after, before.nodes[i].id)) continue;
    const toml::table& table = *root["node"][i].as_table();
    toml::source_region region = table.source();
    region.end = region.begin;
    for (const auto& [key, value] : table) region.end = std::max(region.end, value.source().end);
    lines.erase(region);
  }
  std::string edited = lines.text();
  for (const NodeSettings& node : after.nodes) {
    if (!has_node(before, node.id)) edited += format_node(node);
  }
  return edited;
}

}  // namespace tactus
