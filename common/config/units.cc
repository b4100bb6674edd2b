#include "common/config/units.h"

#include <arpa/inet.h>
#include <strings.h>

#include <charconv>
#include <cmath>
#include <limits>
#include <optional>
#include <span>

#include "common/log.h"

namespace tactus {
namespace {

struct Unit {
  std::string_view name;
  uint64_t scale;
};

constexpr Unit kBinarySizes[] = {
    {"TiB", 1ULL << 40}, {"GiB", 1ULL << 30}, {"MiB", 1ULL << 20}, {"KiB", 1ULL << 10}, {"B", 1}};
constexpr Unit kOtherSizes[] = {
    {"TB", 1'000'000'000'000}, {"GB", 1'000'000'000}, {"MB", 1'000'000}, {"kB", 1000}, {"", 1}};
constexpr Unit kDurations[] = {{"h", 3'600'000'000'000},
                               {"min", 60'000'000'000},
                               {"s", 1'000'000'000},
                               {"ms", 1'000'000},
                               {"us", 1000},
                               {"ns", 1}};
constexpr Unit kOtherDurations[] = {{"m", 60'000'000'000}, {"\xc2\xb5s", 1000}};

Error invalid(std::string message) { return {ErrorCode::kInvalidArgument, std::move(message)}; }

template <typename T>
std::optional<T> read_whole(std::string_view text) {
  T value{};
  const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
  if (error != std::errc() || end != text.end()) return std::nullopt;
  return value;
}

// Parses a number and one of the units. Returns nothing for other text, or above 2^63 - 1.
std::optional<uint64_t> read_quantity(std::string_view text, std::span<const Unit> units) {
  text = trim(text);
  const size_t digits = std::min(text.find_first_not_of("0123456789."), text.size());
  const std::optional<long double> number = read_whole<long double>(text.substr(0, digits));
  const std::string_view name = trim(text.substr(digits));
  for (const Unit& unit : units) {
    if (!number || name.size() != unit.name.size()) continue;
    if (strncasecmp(name.data(), unit.name.data(), name.size()) != 0) continue;
    const long double value = std::round(*number * static_cast<long double>(unit.scale));
    if (value <= static_cast<long double>(std::numeric_limits<int64_t>::max())) {
      return static_cast<uint64_t>(value);
    }
  }
  return std::nullopt;
}

std::string format_quantity(uint64_t value, std::span<const Unit> units) {
  for (const Unit& unit : units) {
    if (value != 0 && value % unit.scale == 0) {
      return fmt::format("{}{}", value / unit.scale, unit.name);
    }
  }
  return "0";
}

}  // namespace

std::string_view trim(std::string_view text) {
  constexpr std::string_view kSpaces[] = {" ", "\t", "\r", "\n", "\xc2\xa0"};
  for (size_t before = 0; before != text.size();) {
    before = text.size();
    for (const std::string_view space : kSpaces) {
      if (text.starts_with(space)) text.remove_prefix(space.size());
      if (text.ends_with(space)) text.remove_suffix(space.size());
    }
  }
  return text;
}

Result<int64_t> parse_integer(std::string_view text, int64_t least, int64_t most) {
  const std::optional<int64_t> value = read_whole<int64_t>(trim(text));
  if (value && *value >= least && *value <= most) return *value;
  return invalid(fmt::format("{} is not a whole number from {} to {}", quote(text), least, most));
}

Result<double> parse_number(std::string_view text, double least, double most) {
  const std::optional<double> value = read_whole<double>(trim(text));
  if (value && *value >= least && *value <= most) return *value;
  if (most == std::numeric_limits<double>::max()) {
    return invalid(fmt::format("{} is not a number of at least {}", quote(text), least));
  }
  return invalid(fmt::format("{} is not a number from {} to {}", quote(text), least, most));
}

Result<uint64_t> parse_size(std::string_view text) {
  if (const auto bytes = read_quantity(text, kBinarySizes)) return *bytes;
  if (const auto bytes = read_quantity(text, kOtherSizes)) return *bytes;
  return invalid(
      fmt::format("{} is not a size such as \"256MiB\"; the units are B, KiB to TiB, and kB to TB",
                  quote(text)));
}

Result<Duration> parse_duration(std::string_view text) {
  if (trim(text) == "0") return Duration::zero();
  if (const auto count = read_quantity(text, kDurations)) return Duration(*count);
  if (const auto count = read_quantity(text, kOtherDurations)) return Duration(*count);
  return invalid(
      fmt::format("{} is not a duration such as \"250ms\"; the units are ns, us, ms, s, min and h",
                  quote(text)));
}

std::string format_size(uint64_t bytes) { return format_quantity(bytes, kBinarySizes); }

std::string format_duration(Duration duration) {
  return format_quantity(duration.count(), kDurations);
}

std::string approximate_size(uint64_t bytes) {
  for (const Unit& unit : kBinarySizes) {
    if (unit.scale == 1 || bytes < unit.scale) continue;
    const double count = static_cast<double>(bytes) / static_cast<double>(unit.scale);
    return fmt::format("{:.1f} {}", count, unit.name);
  }
  return fmt::format("{} B", bytes);
}

bool Address::loopback() const {
  if (in_addr v4{}; inet_pton(AF_INET, host.c_str(), &v4) == 1) {
    return ntohl(v4.s_addr) >> 24 == IN_LOOPBACKNET;
  }
  if (in6_addr v6{}; inet_pton(AF_INET6, host.c_str(), &v6) == 1) return IN6_IS_ADDR_LOOPBACK(&v6);
  return host == "localhost";
}

Result<Address> parse_address(std::string_view text) {
  constexpr std::string_view kNameLetters =
      "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_";
  const size_t colon = text.rfind(':');
  std::string host(text.substr(0, colon));
  bool valid = !host.empty() && host.find_first_not_of(kNameLetters) == std::string::npos;
  if (host.starts_with('[') && host.ends_with(']')) {
    host = host.substr(1, host.size() - 2);
    in6_addr unused{};
    valid = inet_pton(AF_INET6, host.c_str(), &unused) == 1;
  }
  const std::optional<uint16_t> port =
      colon == std::string_view::npos ? std::nullopt : read_whole<uint16_t>(text.substr(colon + 1));
  if (valid && port.value_or(0) != 0) return Address{std::move(host), *port};
  return invalid(fmt::format("{} is not HOST:PORT with a port from 1 to 65535", quote(text)));
}

}  // namespace tactus
