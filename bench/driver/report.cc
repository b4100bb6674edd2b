// The page that --report writes. Its charts are inline SVG.

#include <cmath>

#include "bench/driver/output.h"

namespace tactus::bench {
namespace {

constexpr std::string_view kStyle = R"(
:root { color-scheme: light dark; --ink: #1c2330; --faint: #5d6678; --rule: #dde1e8; --paper: #fff;
        --line: #2563c9; --good: #17753c; --bad: #c22f2f; }
@media (prefers-color-scheme: dark) {
  :root { --ink: #e6e9ef; --faint: #9aa3b4; --rule: #343b48; --paper: #161a21; --line: #6ea4ff;
          --good: #5fd08b; --bad: #ff8080; } }
body { font: 15px/1.5 system-ui, sans-serif; color: var(--ink); background: var(--paper);
       max-width: 860px; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.1rem; margin: 2rem 0 .5rem; }
.figures { display: flex; flex-wrap: wrap; gap: 1rem 3rem; margin: 1.5rem 0; color: var(--faint); }
.figures b { display: block; font-size: 1.7rem; line-height: 1.2; color: var(--ink); }
.figures .ok { color: var(--good); } .figures .failed, .figures .unfinished { color: var(--bad); }
table { border-collapse: collapse; width: 100%; }
th, td { text-align: left; vertical-align: top; padding: .3rem 1rem .3rem 0;
         border-bottom: 1px solid var(--rule); }
th { color: var(--faint); font-weight: normal; white-space: nowrap; }
td { overflow-wrap: anywhere; }
.count { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap; }
.bar { width: 45%; } .bar div { height: 1em; margin-top: .25em; background: var(--line); }
svg { width: 100%; height: auto; } svg text { fill: var(--faint); font-size: 12px; }
svg line { stroke: var(--rule); }
svg polyline { fill: none; stroke: var(--line); stroke-width: 2; stroke-linejoin: round; }
)";

std::string escaped(std::string_view text) {
  std::string html;
  for (const char letter : text) {
    if (std::string_view("&<>\"'").find(letter) == std::string_view::npos) {
      html += letter;
    } else {
      html += fmt::format("&#{};", static_cast<int>(letter));
    }
  }
  return html;
}

// 1, 2 or 5 times a power of ten, so that at most five steps reach `highest`.
double round_step(double highest) {
  if (highest <= 0) return 1;
  const double power = std::pow(10, std::floor(std::log10(highest / 5)));
  for (const double factor : {1, 2, 5}) {
    if (5 * factor * power >= highest) return factor * power;
  }
  return 10 * power;
}

std::string tick_label(double value) {
  return value >= 1000 ? grouped(std::llround(value)) : fmt::format("{:g}", value);
}

struct Chart {
  std::string title;
  std::vector<std::pair<double, double>> points;
  std::vector<std::pair<double, std::string>> x_ticks;
  double x_end;
};

// A line over axes that start at zero.
std::string draw(const Chart& chart) {
  constexpr double kLeft = 76, kRight = 830, kTop = 12, kBottom = 232;
  double highest = 0;
  for (const auto& [x, y] : chart.points) highest = std::max(highest, y);
  const double step = round_step(highest);
  const int steps = std::max(1, static_cast<int>(std::ceil(highest / step)));
  const auto across = [&](double x) { return kLeft + (kRight - kLeft) * x / chart.x_end; };
  const auto up = [&](double y) { return kBottom - (kBottom - kTop) * y / (step * steps); };

  std::string svg = fmt::format(
      R"(<h2>{0}</h2><svg viewBox="0 0 860 260" role="img" aria-label="{0}">)", chart.title);
  for (int i = 0; i <= steps; ++i) {
    svg += fmt::format(R"(<line x1="{0}" x2="{1}" y1="{2:.1f}" y2="{2:.1f}"/>)"
                       R"(<text x="{0}" y="{2:.1f}" dx="-8" dy="4" text-anchor="end">{3}</text>)",
                       kLeft, kRight, up(i * step), tick_label(i * step));
  }
  for (const auto& [x, label] : chart.x_ticks) {
    svg += fmt::format(R"(<text x="{:.1f}" y="{}" text-anchor="middle">{}</text>)", across(x),
                       kBottom + 20, label);
  }
  svg += R"(<polyline points=")";
  for (const auto& [x, y] : chart.points) svg += fmt::format("{:.1f},{:.1f} ", across(x), up(y));
  return svg + "\"/></svg>\n";
}

Chart throughput_chart(const Run& run) {
  const std::vector<uint32_t>& commits = run.tally.commits_per_ms;
  const auto total_ms = static_cast<size_t>(in_ms(run.elapsed)) + 1;
  const size_t width_ms = std::max(std::clamp<size_t>(total_ms / 10, 1, 100), total_ms / 400);
  Chart chart{fmt::format("Throughput over time (txn/s, each {} ms)", width_ms)};
  chart.x_end = static_cast<double>(total_ms) / 1000;
  for (size_t from = 0; from + width_ms <= total_ms; from += width_ms) {
    double sum = 0;
    for (size_t ms = from; ms < std::min(from + width_ms, commits.size()); ++ms) sum += commits[ms];
    const auto width = static_cast<double>(width_ms);
    chart.points.emplace_back((static_cast<double>(from) + width / 2) / 1000, 1000 * sum / width);
  }
  const double step = round_step(chart.x_end / 2);
  for (int i = 0; i * step <= chart.x_end; ++i) {
    chart.x_ticks.emplace_back(i * step, tick_label(i * step) + " s");
  }
  return chart;
}

// Each unit across is another nine.
Chart latency_chart(const PercentileHistogram& latency) {
  constexpr int kPointsPerNine = 25;
  Chart chart{
      "Latency by percentile (ms)",
      {},
      {{0, "min"}, {std::log10(2), "50%"}, {1, "90%"}, {2, "99%"}, {3, "99.9%"}, {4, "99.99%"}},
      4};
  for (int i = 0; i <= 4 * kPointsPerNine; ++i) {
    const double nines = static_cast<double>(i) / kPointsPerNine;
    chart.points.emplace_back(nines, in_ms(latency.percentile(1 - std::pow(10, -nines))));
  }
  return chart;
}

using Counts = std::vector<std::pair<std::string, uint64_t>>;

std::string bars(std::string_view title, const Counts& counts) {
  uint64_t highest = 1;
  for (const auto& [label, count] : counts) highest = std::max(highest, count);
  std::string html = fmt::format("<h2>{}</h2><table>", title);
  for (const auto& [label, count] : counts) {
    html += fmt::format(R"(<tr><td>{}</td><td class="count">{}</td>)"
                        R"(<td class="bar"><div style="width:{:.1f}%"></div></td></tr>)",
                        escaped(label), grouped(count),
                        100 * static_cast<double>(count) / static_cast<double>(highest));
  }
  return html + "</table>\n";
}

Counts commits_by_type(const Results& results) {
  Counts counts;
  for (const std::string& type : results.workload.types) {
    counts.emplace_back(type, results.run.tally.by_type[counts.size()]);
  }
  return counts;
}

std::string_view explain_conflict(std::string_view cause) {
  constexpr std::pair<std::string_view, std::string_view> kExplanations[] = {
      {"lock_busy", "a row to lock was locked or leased"},
      {"write_changed", "a row that it wrote had changed"},
      {"read_changed", "a row that it only read had changed"},
      {"range_changed", "a range that it scanned had changed"},
      {"too_late", "a later transaction had used the row"}};
  for (const auto& [name, explanation] : kExplanations) {
    if (name == cause) return explanation;
  }
  return cause;
}

// Counts the aborts by cause. Causes arrive with the nodes' heartbeats, so the last conflicts of a
// run may have none yet.
Counts aborts_by_cause(const Results& results) {
  const Tally& tally = results.run.tally;
  Counts counts;
  uint64_t unexplained = tally.conflicts;
  for (const auto& [cause, count] : results.conflict_causes) {
    counts.emplace_back(fmt::format("Retried: {}", explain_conflict(cause)), count);
    unexplained -= std::min(unexplained, count);
  }
  std::ranges::stable_sort(counts, std::greater(), &Counts::value_type::second);
  if (counts.empty() || unexplained > 0) {
    counts.emplace_back(unexplained > 0 ? "Retried: cause not yet reported" : "Retried",
                        unexplained);
  }
  counts.emplace_back("Rolled back by the workload", tally.rolled_back);
  for (const auto& [code, failure] : tally.failures) {
    counts.emplace_back(fmt::format("{}: {}", name_of(code), failure.example), failure.count);
  }
  return counts;
}

}  // namespace

std::string as_html(const Results& results) {
  const Tally& tally = results.run.tally;
  std::string html = fmt::format(
      "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">"
      "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">"
      "<title>tactus-bench {0}</title><style>{1}</style></head>\n<body><h1>tactus-bench {0}</h1>\n"
      "<div class=\"figures\"><div><b>{2}</b>transactions a second</div>"
      "<div><b>{3:.2f} ms</b>median latency</div><div><b>{4:.2f} ms</b>99th percentile</div>"
      "<div><b class=\"{5}\">{5}</b>check</div></div>\n<table>",
      results.workload.name, kStyle, grouped(std::llround(results.txn_per_s())),
      in_ms(tally.latency.percentile(0.5)), in_ms(tally.latency.percentile(0.99)),
      name_of(results.check));
  for (const auto& [heading, line] : summary_of(results)) {
    html += fmt::format("<tr><th>{}</th><td>{}</td></tr>\n", heading, escaped(line));
  }
  html += "</table>\n";
  if (tally.committed() > 0) {
    html += draw(throughput_chart(results.run)) + draw(latency_chart(tally.latency));
  }
  html += bars("Commits by type", commits_by_type(results));
  html += bars("Aborts by cause", aborts_by_cause(results));
  return html + "</body></html>\n";
}

}  // namespace tactus::bench
