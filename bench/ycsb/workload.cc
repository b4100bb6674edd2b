#include "bench/driver/workloads.h"
#include "bench/ycsb/calls.h"
#include "bench/ycsb/tasks.h"

namespace tactus::bench {
namespace {

using namespace ycsb;

// The search for inserted rows stops once this many consecutive rows are absent.
constexpr uint64_t kGap = 16384;

std::string describe_fields(const Config& config) {
  const Lengths& lengths = config.field_lengths;
  if (lengths.distribution == LengthDistribution::kConstant) {
    return fmt::format("{} fields of {} bytes", config.fields, lengths.most);
  }
  constexpr std::array<std::string_view, 4> kNames{"", "uniform", "zipfian", "histogram"};
  return fmt::format("{} fields of {} to {} bytes ({})", config.fields, lengths.least, lengths.most,
                     kNames[raw(lengths.distribution)]);
}

class Ycsb final : public Workload {
 public:
  explicit Ycsb(const Config& config) : config_(config) {}

  Description describe() const override {
    const bool scans = config_.has(Operation::kScan);
    const std::string table(config_.table());
    Description description{
        .name = "ycsb",
        .types = {"read", "update", "insert", "scan", "read_modify_write"},
        .effects = {{{"inserts", config_.keys_per_txn}}},
        .make_generator = make_generator<Calls>,
        .config = std::string(bytes_of(config_)),
        .dataset = "ycsb " + table,
        .shape = fmt::format(
            "{} records, {}, {} keys{}, {}", grouped(config_.records), describe_fields(config_),
            config_.ordered_keys != 0 ? "ordered" : "hashed",
            config_.zero_padding > 1 ? fmt::format(" padded to {}", config_.zero_padding) : "",
            scans ? "B+tree" : "hash table"),
        .tables = {{table, {scans ? IndexKind::kBtree : IndexKind::kHash}}}};
    if (config_.keys_per_txn > 1) description.types = {"read_only", "read_write"};
    if (config_.counters_count_writes()) {
      description.effects[kCountersRaised] = {"fields modified",
                                              uint64_t{config_.keys_per_txn} * config_.fields};
    }
    return description;
  }

  Tasks load(unsigned partitions) const override {
    return tasks("ycsb.load", 0, config_.records, partitions);
  }

  // Removes the rows that earlier runs inserted, so that every run starts from `recordcount` rows.
  // The highest go first, so that an interruption leaves no gap to hide rows behind.
  Result<void> tidy(Cluster& cluster) const override {
    AuditTotals inserted{};
    uint64_t end = 0;
    {
      Progress progress("looking for inserted rows");
      Inspector inspector(cluster, progress);
      TACTUS_TRY_ASSIGN(end, count_inserted(inspector, inserted));
    }
    if (inserted.rows == 0) return {};
    const Tasks rising = tasks("ycsb.erase", config_.records, end, cluster.partitions());
    return cluster.run(
        fmt::format("removing {} rows that an earlier run inserted", grouped(inserted.rows)),
        {rising.count, [&rising](uint64_t index) { return rising.at(rising.count - 1 - index); }});
  }

  Result<Effects> measure(Inspector& inspector) const override {
    AuditTotals loaded{};
    if (config_.counters_count_writes()) TACTUS_TRY(count(inspector, 0, config_.records, loaded));
    return Effects{0, loaded.counters};
  }

  Result<Effects> check(Inspector& inspector) const override {
    AuditTotals loaded{};
    AuditTotals inserted{};
    TACTUS_TRY(count(inspector, 0, config_.records, loaded));
    TACTUS_TRY(count_inserted(inspector, inserted));
    inspector.expect_rows(config_.table(), config_.records + inserted.rows);
    return Effects{inserted.rows, loaded.counters};
  }

 private:
  Tasks tasks(std::string_view procedure, uint64_t first, uint64_t end, unsigned partitions) const {
    const uint64_t record_bytes = uint64_t{config_.fields} * config_.field_lengths.most;
    const Spans spans{first, end, std::clamp<uint64_t>((1 << 20) / record_bytes, 1, 4096)};
    return spread(procedure, spans, partitions,
                  [this](RowSpan rows) { return Part{config_, rows}; });
  }

  // Audits the rows, and adds to `total`.
  Result<void> count(Inspector& inspector, uint64_t first, uint64_t end, AuditTotals& total) const {
    return inspector.audit("records", tasks("ycsb.audit", first, end, inspector.partitions()),
                           [&total](uint64_t /*index*/, Reader& figures) {
                             const auto totals = figures.fixed<AuditTotals>();
                             total.rows += totals.rows;
                             total.counters += totals.counters;
                           });
  }

  // Audits the inserted rows into `total`, and returns a row number above them all.
  Result<uint64_t> count_inserted(Inspector& inspector, AuditTotals& total) const {
    for (uint64_t first = config_.records;; first += kGap) {
      const uint64_t before = total.rows;
      TACTUS_TRY(count(inspector, first, first + kGap, total));
      if (total.rows == before) return first;
    }
  }

  Config config_;
};

}  // namespace

std::unique_ptr<Workload> make_ycsb(const Config& config) { return std::make_unique<Ycsb>(config); }

}  // namespace tactus::bench
