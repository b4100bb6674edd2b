// What is known of the order in which transactions took effect.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>
#include <vector>

#include "tests/sim/history/history.h"

namespace tactus::history {

// From the strongest evidence to the weakest.
enum class Dependency : uint8_t {
  kWriteWrite,
  kWriteRead,
  kReadWrite,
  kScanWrite,  // As kReadWrite, for a row that a scan did not return.
  kRealTime,
  kEpoch,
};

// A moment at which a transaction reads, writes or both.
using Point = uint32_t;

struct Edge {
  Point from = 0;
  Point to = 0;
  Dependency kind = Dependency::kRealTime;
  std::string_view key;
};

// Its memory, and the time that refresh() takes, are proportional to the number of points times the
// number of transactions that run at once.
class OrderGraph {
 public:
  // A point for each interval, ordered by real time.
  explicit OrderGraph(std::span<const Interval> times);

  // Puts each point before all whose intervals begin after its own ends.
  void order_by(Dependency kind, std::span<const Interval> intervals);
  void add(const Edge& edge) { out_[edge.from].push_back(edge); }

  // Brings precedes() up to date. Returns false if there is a cycle.
  bool refresh();
  bool precedes(Point a, Point b) const {
    return reach_[a * chains_ + places_[b].chain] <= places_[b].position;
  }

  // After refresh() has failed: a short cycle of the strongest kinds that have one.
  std::vector<Edge> cycle() const;

 private:
  // Points that follow one another in real time form a chain.
  struct Place {
    uint32_t chain = 0;
    uint32_t position = 0;
  };

  // The vertices that lie neither on nor after a cycle of kinds up to `weakest`, in order.
  std::vector<Point> sorted(Dependency weakest) const;
  std::vector<Edge> cycle_through(Point start, Dependency weakest) const;

  std::vector<Place> places_;
  size_t chains_ = 0;
  // The points, then barriers: each stands for all edges from some intervals to later ones.
  std::vector<std::vector<Edge>> out_;
  std::vector<uint32_t> reach_;  // For each vertex and chain, the first position that it precedes.
};

}  // namespace tactus::history
