// What each of YCSB's properties means here.

#include <fmt/core.h>

#include <charconv>
#include <functional>
#include <sstream>

#include "bench/ycsb/properties.h"
#include "common/config/suggest.h"
#include "common/config/text_file.h"
#include "common/config/units.h"
#include "common/log.h"

namespace tactus::bench::ycsb {
namespace {

using Setter = std::function<Result<void>(const std::string& value)>;

// Properties that are accepted and ignored. They concern YCSB's own client, or change nothing that
// is stored or measured here.
constexpr std::string_view kIgnored[] = {"core_workload_insertion_keep_going_on_error",
                                         "core_workload_insertion_retry_interval",
                                         "core_workload_insertion_retry_limit",
                                         "db",
                                         "dotransactions",
                                         "exporter",
                                         "exportfile",
                                         "fieldnameprefix",
                                         "hdrhistogram.percentiles",
                                         "histogram.buckets",
                                         "label",
                                         "measurementtype",
                                         "readallfieldsbyname",
                                         "status",
                                         "timeseries.granularity"};

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

template <typename T>
Setter integer(T& target, int64_t least, int64_t most) {
  return [&target, least, most](const std::string& text) -> Result<void> {
    TACTUS_TRY_ASSIGN(const int64_t value, parse_integer(text, least, most));
    target = static_cast<T>(value);
    return {};
  };
}

Setter real(double& target, double least, double most) {
  return [&target, least, most](const std::string& text) -> Result<void> {
    const char* const end = text.data() + text.size();
    const auto [stop, error] = std::from_chars(text.data(), end, target);
    if (error == std::errc() && stop == end && target >= least && target <= most) return {};
    return invalid(fmt::format("{} is not a number from {} to {}", quote(text), least, most));
  };
}

// Returns a setter that stores the word's position among `words`, ignoring case.
template <typename T>
Setter choice(T& target, std::vector<std::string> words) {
  return [&target, words = std::move(words)](std::string text) -> Result<void> {
    for (char& letter : text) letter |= letter >= 'A' && letter <= 'Z' ? 0x20 : 0;
    TACTUS_TRY_ASSIGN(const size_t place, parse_choice(text, words));
    target = static_cast<T>(place);
    return {};
  };
}

Setter boolean(uint32_t& target) { return choice(target, {"false", "true"}); }

Setter table_name(Config& config) {
  return [&config](const std::string& name) -> Result<void> {
    if (name.empty() || name.size() > kMaxNameBytes || name.find('\0') != std::string::npos) {
      return invalid(fmt::format("{} is not a name of 1 to {} bytes", quote(name), kMaxNameBytes));
    }
    config.table_name = {};
    std::ranges::copy(name, config.table_name.begin());
    return {};
  };
}

Result<void> require_core_workload(const std::string& name) {
  if (name.ends_with(".CoreWorkload")) return {};
  return invalid(
      fmt::format("{} is not supported; only site.ycsb.workloads.CoreWorkload is", quote(name)));
}

// "BlockSize N", then for each bucket its number and its weight.
Result<void> read_histogram(const std::string& path, Lengths& lengths) {
  TACTUS_TRY_ASSIGN(const std::string text, read_text_file(path));
  const Error malformed = invalid(
      fmt::format("{} is not a histogram: \"BlockSize N\", then \"BUCKET WEIGHT\" for buckets "
                  "below {}, not all of weight 0",
                  quote(path), lengths.weights.size()));
  std::istringstream words(text);
  std::string title;
  if (!(words >> title >> lengths.least) || title != "BlockSize" || lengths.least < 1 ||
      lengths.least > kMaxValueBytes) {
    return malformed;
  }
  lengths.most = 0;
  while (!(words >> std::ws).eof()) {
    uint32_t bucket = 0;
    if (!(words >> bucket) || bucket >= lengths.weights.size()) return malformed;
    if (!(words >> lengths.weights[bucket])) return malformed;
    if (lengths.weights[bucket] > 0)
      lengths.most = std::max(lengths.most, (bucket + 1) * lengths.least);
  }
  if (lengths.most == 0) return malformed;
  return {};
}

std::map<std::string, Setter> setters_for(Settings& settings) {
  Config& config = settings.config;
  const auto proportion = [&config](Operation operation) {
    return real(config.proportions[raw(operation)], 0, 1e9);
  };
  const auto scan_distribution = [&config](const std::string& word) -> Result<void> {
    bool zipfian = false;
    TACTUS_TRY(choice(zipfian, {"uniform", "zipfian"})(word));
    if (zipfian) config.scan_lengths.distribution = LengthDistribution::kZipfian;
    return {};
  };
  return {
      {"workload", require_core_workload},
      {"table", table_name(config)},
      {"recordcount", integer(config.records, 1, kMaxRecords)},
      {"operationcount", integer(config.operations, 0, INT64_MAX)},
      {"insertstart", integer(config.first_requested, 0, kMaxRecords)},
      {"insertcount", integer(config.requested, 1, kMaxRecords)},
      {"insertorder", choice(config.ordered_keys, {"hashed", "ordered"})},
      {"zeropadding", integer(config.zero_padding, 0, kMaxZeroPadding)},
      {"fieldcount", integer(config.fields, 1, kMaxFields)},
      {"fieldlength", integer(config.field_lengths.most, 1, kMaxValueBytes)},
      {"minfieldlength", integer(config.field_lengths.least, 1, kMaxValueBytes)},
      {"fieldlengthdistribution",
       choice(config.field_lengths.distribution, {"constant", "uniform", "zipfian", "histogram"})},
      {"fieldlengthhistogram", nullptr},  // Read last.
      {"readallfields", boolean(config.read_all_fields)},
      {"writeallfields", boolean(config.write_all_fields)},
      {"dataintegrity", boolean(config.verify_reads)},
      {"readproportion", proportion(Operation::kRead)},
      {"updateproportion", proportion(Operation::kUpdate)},
      {"insertproportion", proportion(Operation::kInsert)},
      {"scanproportion", proportion(Operation::kScan)},
      {"readmodifywriteproportion", proportion(Operation::kReadModifyWrite)},
      {"requestdistribution",
       choice(config.distribution,
              {"uniform", "zipfian", "latest", "hotspot", "sequential", "exponential"})},
      {"hotspotdatafraction", real(config.hot_data_fraction, 0, 1)},
      {"hotspotopnfraction", real(config.hot_operation_fraction, 0, 1)},
      {"exponential.percentile", real(config.exponential_percentile, 0.001, 99.999)},
      {"exponential.frac", real(config.exponential_fraction, 1e-9, 1e9)},
      {"minscanlength", integer(config.scan_lengths.least, 1, kMaxScanLength)},
      {"maxscanlength", integer(config.scan_lengths.most, 1, kMaxScanLength)},
      {"scanlengthdistribution", scan_distribution},
      {"maxexecutiontime", integer(settings.max_seconds, 0, kMaxRunSeconds)},
      {"threadcount", integer(settings.threads, 1, kMaxInFlight)},
      {"target", real(settings.target_rate, 0, 1e9)},
      {"tactus.keyspertxn", integer(config.keys_per_txn, 1, kMaxKeysPerTxn)},
  };
}

}  // namespace

Result<Settings> interpret(const Properties& properties) {
  Settings settings;
  std::map<std::string, Setter> setters = setters_for(settings);
  for (const std::string_view name : kIgnored) setters.emplace(name, nullptr);
  std::vector<std::string> names;
  names.reserve(setters.size());
  for (const auto& [name, setter] : setters) names.push_back(name);

  for (const auto& [name, property] : properties) {
    const auto setter = setters.find(name);
    if (setter == setters.end()) {
      // Workload files also hold the settings of other databases, which must not be errors.
      const std::string unknown =
          fmt::format("{}: unknown property {}", property.origin, quote(name));
      const std::string suggestion = did_you_mean(name, names);
      if (!suggestion.empty()) return invalid(unknown + suggestion);
      settings.warnings.push_back(unknown + " is ignored");
    } else if (setter->second) {
      const Result<void> set = setter->second(property.value);
      if (!set.ok())
        return invalid(fmt::format("{}: {}: {}", property.origin, name, set.error().message));
    }
  }

  Config& config = settings.config;
  if (!properties.contains("insertcount")) {
    config.requested = config.records - std::min(config.first_requested, config.records);
  }
  if (config.field_lengths.distribution == LengthDistribution::kConstant) {
    config.field_lengths.least = config.field_lengths.most;
  } else if (config.field_lengths.distribution == LengthDistribution::kHistogram) {
    const auto file = properties.find("fieldlengthhistogram");
    TACTUS_TRY(read_histogram(file == properties.end() ? "hist.txt" : file->second.value,
                              config.field_lengths));
  }
  return settings;
}

}  // namespace tactus::bench::ycsb
