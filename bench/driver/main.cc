#include <cerrno>
#include <cstdio>
#include <cstring>
#include <filesystem>

#include "bench/driver/options.h"
#include "bench/driver/output.h"
#include "common/log.h"

namespace tactus::bench {
namespace {

Error cannot_write(const std::string& what) {
  return {ErrorCode::kIo, fmt::format("cannot write {}: {}", what, std::strerror(errno))};
}

bool write_all(std::FILE* file, std::string_view text) {
  return std::fwrite(text.data(), 1, text.size(), file) == text.size() && std::fflush(file) == 0;
}

Result<void> write_file(const std::string& path, const char* mode, std::string_view text) {
  std::FILE* file = std::fopen(path.c_str(), mode);
  if (file == nullptr) return cannot_write("the report " + quote(path));
  const bool written = write_all(file, text);
  if (std::fclose(file) != 0 || !written) return cannot_write("the report " + quote(path));
  return {};
}

// Checks that the report can be written, so that a wrong path shows before the run. It leaves the
// path as it was.
Result<void> probe_report(const std::string& path) {
  std::error_code ignored;
  const bool existed = std::filesystem::exists(std::filesystem::symlink_status(path, ignored));
  TACTUS_TRY(write_file(path, "a", ""));
  if (!existed) std::filesystem::remove(path, ignored);
  return {};
}

Result<void> carry_out(const Invocation& invocation) {
  const bool reports = !invocation.report_path.empty();
  if (reports) TACTUS_TRY(probe_report(invocation.report_path));
  TACTUS_TRY_ASSIGN(Cluster cluster, Cluster::open(invocation.client));
  TACTUS_TRY_ASSIGN(const Results results,
                    benchmark(cluster, *invocation.workload, invocation.plan, invocation.steps));
  if (!write_all(stdout, invocation.json ? as_json(results) : as_text(results))) {
    return cannot_write("the results");
  }
  if (reports) TACTUS_TRY(write_file(invocation.report_path, "w", as_html(results)));
  if (results.failure) return *results.failure;
  return {};
}

}  // namespace
}  // namespace tactus::bench

int main(int argc, char** argv) {
  tactus::Flags flags(
      "tactus-bench",
      "Loads a workload's data if it is missing, runs it, and checks what is stored");
  tactus::bench::Options options(flags);
  if (const std::optional<int> status = flags.parse(argc, argv)) return *status;
  const auto invocation = options.invocation();
  if (!invocation.ok()) return flags.usage_error(invocation.error().message);
  const tactus::Result<void> outcome = tactus::bench::carry_out(*invocation);
  return outcome.ok() ? tactus::kExitDone : flags.failure(outcome.error());
}
