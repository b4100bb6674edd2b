#include "tests/sim/history/order_graph.h"

#include <algorithm>
#include <numeric>
#include <ranges>

namespace tactus::history {
namespace {

constexpr uint32_t kNowhere = ~uint32_t{0};

std::vector<Point> sorted_by(std::span<const Interval> intervals, uint64_t Interval::* end) {
  std::vector<Point> points(intervals.size());
  std::iota(points.begin(), points.end(), 0);
  std::sort(points.begin(), points.end(), [&](Point a, Point b) {
    return std::pair(intervals[a].*end, a) < std::pair(intervals[b].*end, b);
  });
  return points;
}

}  // namespace

OrderGraph::OrderGraph(std::span<const Interval> times)
    : places_(times.size()), out_(times.size()) {
  std::vector<Point> tails;
  for (const Point point : sorted_by(times, &Interval::first)) {
    const auto tail = std::ranges::find_if(
        tails, [&](Point other) { return times[other].last < times[point].first; });
    if (tail == tails.end()) {
      places_[point] = {static_cast<uint32_t>(tails.size()), 0};
      tails.push_back(point);
    } else {
      places_[point] = {places_[*tail].chain, places_[*tail].position + 1};
      *tail = point;
    }
  }
  chains_ = tails.size();
  order_by(Dependency::kRealTime, times);
}

void OrderGraph::order_by(Dependency kind, std::span<const Interval> intervals) {
  const std::vector<Point> by_end = sorted_by(intervals, &Interval::last);
  auto ended = by_end.begin();
  Point barrier = kNowhere;
  for (const Point point : sorted_by(intervals, &Interval::first)) {
    const auto ends_earlier = [&] { return intervals[*ended].last < intervals[point].first; };
    if (ends_earlier()) {
      const auto later = static_cast<Point>(out_.size());
      out_.emplace_back();
      if (barrier != kNowhere) add({barrier, later, kind});
      barrier = later;
      for (; ends_earlier(); ++ended) add({*ended, barrier, kind});
    }
    if (barrier != kNowhere) add({barrier, point, kind});
  }
}

std::vector<Point> OrderGraph::sorted(Dependency weakest) const {
  std::vector<uint32_t> waiting(out_.size());
  for (const std::vector<Edge>& edges : out_) {
    for (const Edge& edge : edges) waiting[edge.to] += edge.kind <= weakest ? 1 : 0;
  }
  std::vector<Point> order;
  for (Point point = 0; point < out_.size(); ++point) {
    if (waiting[point] == 0) order.push_back(point);
  }
  for (size_t done = 0; done < order.size(); ++done) {
    for (const Edge& edge : out_[order[done]]) {
      if (edge.kind <= weakest && --waiting[edge.to] == 0) order.push_back(edge.to);
    }
  }
  return order;
}

bool OrderGraph::refresh() {
  const std::vector<Point> order = sorted(Dependency::kEpoch);
  if (order.size() < out_.size()) return false;
  reach_.assign(out_.size() * chains_, kNowhere);
  for (const Point point : std::views::reverse(order)) {
    uint32_t* mine = &reach_[point * chains_];
    for (const Edge& edge : out_[point]) {
      if (edge.to < places_.size()) {
        if (precedes(point, edge.to)) continue;
        mine[places_[edge.to].chain] = places_[edge.to].position;
      }
      const uint32_t* theirs = &reach_[edge.to * chains_];
      for (size_t chain = 0; chain < chains_; ++chain) {
        mine[chain] = std::min(mine[chain], theirs[chain]);
      }
    }
  }
  return true;
}

std::vector<Edge> OrderGraph::cycle_through(Point start, Dependency weakest) const {
  std::vector<const Edge*> reached_by(out_.size());
  std::vector<Point> queue{start};
  for (size_t done = 0; done < queue.size() && reached_by[start] == nullptr; ++done) {
    for (const Edge& edge : out_[queue[done]]) {
      const Edge*& best = reached_by[edge.to];
      if (edge.kind > weakest) continue;
      if (best == nullptr) queue.push_back(edge.to);
      if (best == nullptr || (best->from == edge.from && edge.kind < best->kind)) best = &edge;
    }
  }
  std::vector<Edge> cycle;
  for (const Edge* edge = reached_by[start]; edge != nullptr; edge = reached_by[edge->from]) {
    if (!cycle.empty() && edge->to >= places_.size()) {
      cycle.back().from = edge->from;  // Leaves the barrier out.
    } else {
      cycle.push_back(*edge);
    }
    if (edge->from == start) break;
  }
  std::ranges::reverse(cycle);
  return cycle;
}

std::vector<Edge> OrderGraph::cycle() const {
  constexpr size_t kCyclesCompared = 64;
  for (const Dependency weakest :
       {Dependency::kWriteWrite, Dependency::kWriteRead, Dependency::kReadWrite,
        Dependency::kScanWrite, Dependency::kRealTime, Dependency::kEpoch}) {
    std::vector<bool> innocent(out_.size());
    for (const Point point : sorted(weakest)) innocent[point] = true;
    std::vector<Edge> best;
    size_t compared = 0;
    for (Point point = 0; point < places_.size() && compared < kCyclesCompared; ++point) {
      if (innocent[point]) continue;
      std::vector<Edge> found = cycle_through(point, weakest);
      compared += best.empty() ? 0 : 1;
      if (!found.empty() && (best.empty() || found.size() < best.size())) best = std::move(found);
    }
    if (!best.empty()) return best;
  }
  return {};
}

}  // namespace tactus::history
