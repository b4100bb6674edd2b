// Each read must follow a write of what it saw, with no other write of its key between them. The
// checker starts from real time and the epochs, and adds the edges that this rule forces until it
// finds a cycle or nothing new.
#include "tests/sim/history/checker.h"

#include <algorithm>
#include <array>

#include "common/log.h"
#include "tests/sim/history/footprint.h"
#include "tests/sim/history/order_graph.h"

namespace tactus::history {
namespace {

using Finding = std::optional<Anomaly>;

constexpr Point kEmptyDatabase = 0;

// A transaction that took effect. It reads and writes at one point of the order, except under
// snapshot isolation, where it reads at an earlier one.
struct Committed {
  const Transaction* transaction;
  Footprint footprint;
  Point reads_at = 0;
  Point writes_at = 0;
};

struct Write {
  Point point;
  const List* value;
  Interval time;
  uint64_t latest_end = 0;  // The latest end among this write and those that began before it.
};

// What one read implies: `reader` follows one of `sources`, the writes of the value that it saw,
// and none of `rivals`, the key's other writes, comes between the two.
struct Rule {
  Point reader;
  std::string_view key;
  Dependency to_reader;
  Dependency to_rival;
  std::vector<Point> sources;
  std::vector<Point> rivals;
  bool linked = false;
};

// Epochs get even ranks, so that the snapshot of an epoch has the odd rank between it and the next.
Interval rank_of(Interval epochs) {
  return {2 * epochs.first, epochs.last == Interval::kOpen ? epochs.last : 2 * epochs.last};
}

Interval rank_of_snapshot(const Transaction& transaction) {
  if (!transaction.snapshot) return {};
  return {2 * *transaction.snapshot + 1, 2 * *transaction.snapshot + 1};
}

class Checker {
 public:
  explicit Checker(const History& history) : history_(history) {}

  Finding run() {
    if (Finding found = collect_committed()) return found;
    index_writes();
    for (const auto& [id, committed] : committed_) {
      if (Finding found = add_rules(committed)) return found;
    }
    OrderGraph graph(times_);
    graph.order_by(Dependency::kEpoch, ranks_);
    for (const auto& [id, committed] : committed_) {
      if (committed.reads_at == committed.writes_at) continue;
      graph.add({committed.reads_at, committed.writes_at, Dependency::kWriteRead, "its snapshot"});
    }
    for (bool learnt = true; learnt;) {
      if (!graph.refresh()) return explain(graph.cycle());
      learnt = false;
      for (Rule& rule : rules_) learnt |= place_reader(rule, graph);
      // Rivals are placed last, because a cycle through the reader is easier to understand.
      if (learnt) continue;
      for (Rule& rule : rules_) learnt |= place_rivals(rule, graph);
    }
    return find_early_reply();
  }

 private:
  Finding collect_committed() {
    std::set<std::string_view> written;
    std::map<uint64_t, const Transaction*> unknown;
    std::vector<const Transaction*> admitted;
    for (const Transaction& transaction : history_) {
      if (transaction.fate == Fate::kCommitted) admitted.push_back(&transaction);
      if (transaction.fate == Fate::kUnknown) unknown[transaction.id] = &transaction;
      for (const Op& op : transaction.ops) {
        if (op.kind == Op::Kind::kWrite) written.insert(op.key);
      }
    }
    add_point(nullptr, {0, 0}, {});
    for (size_t next = 0; next < admitted.size(); ++next) {
      auto reduced = footprint_of(*admitted[next], written);
      if (auto* anomaly = std::get_if<Anomaly>(&reduced)) return *anomaly;
      const Committed& committed = admit(*admitted[next], std::get<Footprint>(std::move(reduced)));
      for (const OutsideRead& read : committed.footprint.reads) {
        if (read.value == nullptr || read.value->empty()) continue;
        if (auto writer = unknown.extract(transaction_of(read.value->back()))) {
          admitted.push_back(writer.mapped());
        }
      }
    }
    return std::nullopt;
  }

  const Committed& admit(const Transaction& transaction, Footprint footprint) {
    Committed committed{&transaction, std::move(footprint)};
    const bool split = transaction.isolation == Isolation::kSnapshot;
    Interval time = transaction.time;
    if (transaction.fate == Fate::kUnknown) time.last = Interval::kOpen;
    const Interval rank = rank_of(transaction.epochs);
    committed.reads_at =
        add_point(&transaction, time, split ? rank_of_snapshot(transaction) : rank);
    committed.writes_at = split && !committed.footprint.writes.empty()
                              ? add_point(&transaction, time, rank)
                              : committed.reads_at;
    const auto [place, fresh] = committed_.emplace(transaction.id, std::move(committed));
    TACTUS_CHECK(fresh);
    return place->second;
  }

  Point add_point(const Transaction* owner, Interval time, Interval rank) {
    TACTUS_CHECK(time.first <= time.last && rank.first <= rank.last);
    owners_.push_back(owner);
    times_.push_back(time);
    ranks_.push_back(rank);
    return static_cast<Point>(owners_.size() - 1);
  }

  void index_writes() {
    for (const auto& [id, committed] : committed_) {
      for (const auto& [key, value] : committed.footprint.writes) {
        writes_[key].push_back({committed.writes_at, value, times_[committed.writes_at]});
      }
    }
    for (auto& [key, writes] : writes_) {
      std::ranges::sort(
          writes, {}, [](const Write& write) { return std::pair(write.time.first, write.point); });
      uint64_t latest = 0;
      for (Write& write : writes) write.latest_end = latest = std::max(latest, write.time.last);
    }
  }

  // The key's writes, less those that real time puts after `reader` or hides behind another.
  std::vector<const Write*> writes_near(std::string_view key, Point reader) {
    const std::vector<Write>& writes = writes_[key];
    const Interval time = times_[reader];
    auto write = std::ranges::partition_point(
        writes, [&](const Write& other) { return other.time.first <= time.last; });
    std::vector<const Write*> near;
    uint64_t hidden_before = 0;
    while (write != writes.begin() && std::prev(write)->latest_end >= hidden_before) {
      --write;
      if (write->time.last < hidden_before || owners_[write->point] == owners_[reader]) continue;
      near.push_back(&*write);
      if (write->time.last < time.first) hidden_before = std::max(hidden_before, write->time.first);
    }
    return near;
  }

  Finding add_rules(const Committed& committed) {
    for (const OutsideRead& read : committed.footprint.reads) {
      const bool overwrites = committed.footprint.writes.contains(read.key);
      Rule rule{committed.reads_at, read.key,
                overwrites ? Dependency::kWriteWrite : Dependency::kWriteRead,
                read.by_scan ? Dependency::kScanWrite : Dependency::kReadWrite};
      const bool present = read.value == nullptr || !read.value->empty();
      const bool named = read.value != nullptr && present;
      for (const Write* write : writes_near(read.key, committed.reads_at)) {
        rule.rivals.push_back(write->point);
        if (!named && write->value->empty() != present) rule.sources.push_back(write->point);
      }
      if (named) {
        if (Finding found = find_bad_value(committed, read)) return found;
        rule.sources = {committed_.at(transaction_of(read.value->back())).writes_at};
      }
      if (!present) rule.sources.push_back(kEmptyDatabase);
      if (rule.sources.empty()) {
        return Anomaly{AnomalyKind::kStaleRead,
                       fmt::format("T{} found {}, which did not exist while it ran",
                                   committed.transaction->id, quote(read.key))};
      }
      rules_.push_back(std::move(rule));
    }
    if (committed.reads_at != committed.writes_at) add_first_committer_rules(committed);
    return std::nullopt;
  }

  void add_first_committer_rules(const Committed& committed) {
    for (const auto& [key, value] : committed.footprint.writes) {
      Rule rule{committed.writes_at, key, Dependency::kWriteRead, Dependency::kWriteWrite};
      rule.sources = {committed.reads_at};
      // Deleting a row that does not exist changes nothing.
      const bool existed = std::ranges::any_of(committed.footprint.reads, [&](const auto& read) {
        return read.key == rule.key && (read.value == nullptr || !read.value->empty());
      });
      for (const Write* write : writes_near(key, rule.reader)) {
        if (existed || !write->value->empty()) rule.rivals.push_back(write->point);
      }
      rules_.push_back(std::move(rule));
    }
  }

  Finding find_bad_value(const Committed& reader, const OutsideRead& read) const {
    const List& value = *read.value;
    const auto anomaly = [&](AnomalyKind kind, std::string_view reason) {
      return Anomaly{kind, fmt::format("T{} read {} from {}, {}", reader.transaction->id,
                                       describe(value), quote(read.key), reason)};
    };
    if (value.back() == kGarbage) return anomaly(AnomalyKind::kTornValue, "which nobody wrote");
    const auto writer = committed_.find(transaction_of(value.back()));
    if (writer == committed_.end()) return anomaly(AnomalyKind::kG1a, "whose writer failed");
    if (&writer->second == &reader || std::ranges::count(value, value.back()) > 1) {
      return anomaly(AnomalyKind::kAppliedTwice, "so its writer ran twice");
    }
    const auto& writes = writer->second.footprint.writes;
    const auto left = writes.find(read.key);
    if (left == writes.end()) return anomaly(AnomalyKind::kG1a, "where its writer left nothing");
    if (*left->second == value) return std::nullopt;
    const bool same_step = !left->second->empty() && left->second->back() == value.back();
    return anomaly(same_step ? AnomalyKind::kAppliedTwice : AnomalyKind::kG1b,
                   "where its writer left " + describe(*left->second));
  }

  // Keeps at least one source, so that a read with none shows as a cycle.
  static void rule_out_sources(Rule& rule, const OrderGraph& graph) {
    const auto impossible = [&](Point source) {
      return graph.precedes(rule.reader, source) ||
             std::ranges::any_of(rule.rivals, [&](Point rival) {
               return graph.precedes(source, rival) && graph.precedes(rival, rule.reader);
             });
    };
    for (size_t index = rule.sources.size(); index-- > 0 && rule.sources.size() > 1;) {
      if (!impossible(rule.sources[index])) continue;
      rule.sources.erase(rule.sources.begin() + static_cast<ptrdiff_t>(index));
    }
  }

  // force(), place_reader() and place_rivals() say whether they added an edge that the graph did
  // not imply.

  static bool force(const Edge& edge, OrderGraph& graph) {
    graph.add(edge);
    return !graph.precedes(edge.from, edge.to);
  }

  // Orders the reader after its source, and before each rival that follows the source.
  static bool place_reader(Rule& rule, OrderGraph& graph) {
    bool learnt = false;
    rule_out_sources(rule, graph);
    if (rule.sources.size() == 1 && !std::exchange(rule.linked, true)) {
      learnt = force({rule.sources.front(), rule.reader, rule.to_reader, rule.key}, graph);
    }
    std::erase_if(rule.rivals, [&](Point rival) {
      const auto precedes_rival = [&](Point source) { return graph.precedes(source, rival); };
      if (!std::ranges::all_of(rule.sources, precedes_rival)) return false;
      learnt |= force({rule.reader, rival, rule.to_rival, rule.key}, graph);
      return true;
    });
    return learnt;
  }

  // Orders each rival that precedes the reader before the reader's source too.
  static bool place_rivals(Rule& rule, OrderGraph& graph) {
    bool learnt = false;
    const Point source = rule.sources.front();
    std::erase_if(rule.rivals, [&](Point rival) {
      if (!rule.linked || rival == source || !graph.precedes(rival, rule.reader)) return false;
      learnt |= force({rival, source, Dependency::kWriteWrite, rule.key}, graph);
      return true;
    });
    return learnt;
  }

  std::string name_point(Point point) const {
    const Transaction* owner = owners_[point];
    if (owner == nullptr) return "the empty database";
    const Interval rank = ranks_[point];
    if (rank.first != rank.last) return fmt::format("T{}", owner->id);
    return fmt::format("T{} ({} {})", owner->id, rank.first % 2 == 1 ? "snapshot" : "epoch",
                       rank.first / 2);
  }

  AnomalyKind classify(const std::vector<Edge>& cycle) const {
    const auto count = [&](Dependency kind) {
      return std::ranges::count(cycle, kind, &Edge::kind);
    };
    const auto passes = [&](auto&& test) { return std::ranges::any_of(cycle, test, &Edge::from); };
    if (count(Dependency::kEpoch) > 0) {
      return passes([&](Point point) { return ranks_[point].first % 2 == 1; })
                 ? AnomalyKind::kWrongSnapshot
                 : AnomalyKind::kBackwardDependency;
    }
    if (count(Dependency::kRealTime) > 0) {
      return passes([&](Point point) { return owners_[point] && owners_[point]->is_final_state; })
                 ? AnomalyKind::kLostWrite
                 : AnomalyKind::kStaleRead;
    }
    if (count(Dependency::kScanWrite) > 0) return AnomalyKind::kPhantom;
    if (count(Dependency::kReadWrite) > 1) return AnomalyKind::kG2Item;
    if (count(Dependency::kReadWrite) > 0) return AnomalyKind::kGSingle;
    return count(Dependency::kWriteRead) > 0 ? AnomalyKind::kG1c : AnomalyKind::kG0;
  }

  Anomaly explain(const std::vector<Edge>& cycle) const {
    constexpr std::array kReasons{"its write was replaced",
                                  "its write was read",
                                  "it missed a write",
                                  "its scan missed a write",
                                  "it ended before the other began",
                                  "its epoch is earlier"};
    std::string evidence = "a cycle:";
    for (const Edge& edge : cycle) {
      evidence += fmt::format("\n  {} precedes {}: {}", name_point(edge.from), name_point(edge.to),
                              kReasons.at(static_cast<size_t>(edge.kind)));
      if (!edge.key.empty()) evidence += ", at " + quote(edge.key);
    }
    return {classify(cycle), evidence};
  }

  Finding find_early_reply() const {
    std::map<uint64_t, const Transaction*> first_reply;
    for (const auto& [id, committed] : committed_) {
      const Transaction* transaction = committed.transaction;
      if (transaction->epochs.last == Interval::kOpen) continue;
      const Transaction*& first = first_reply[transaction->epochs.last];
      if (first == nullptr || transaction->time.last < first->time.last) first = transaction;
    }
    for (const auto& [id, committed] : committed_) {
      const auto first = first_reply.find(committed.transaction->epochs.last);
      if (first == first_reply.end() || committed.footprint.writes.empty()) continue;
      if (first->second->time.last >= committed.transaction->time.first) continue;
      return Anomaly{AnomalyKind::kEarlyReply,
                     fmt::format("T{} began after T{} had its reply from epoch {}, and wrote in it",
                                 id, first->second->id, first->first)};
    }
    return std::nullopt;
  }

  const History& history_;
  std::map<uint64_t, Committed> committed_;
  // The next three vectors are indexed by Point.
  std::vector<const Transaction*> owners_;
  std::vector<Interval> times_;
  std::vector<Interval> ranks_;
  std::map<std::string_view, std::vector<Write>> writes_;  // In the order in which they began.
  std::vector<Rule> rules_;
};

}  // namespace

std::string_view name_of(AnomalyKind kind) {
  constexpr std::array kNames{"G0",
                              "G1a",
                              "G1b",
                              "G1c",
                              "G-single",
                              "G2-item",
                              "phantom",
                              "stale read",
                              "lost write",
                              "applied twice",
                              "torn value",
                              "wrong snapshot",
                              "backward dependency",
                              "early reply",
                              "own write missed",
                              "malformed scan"};
  return kNames.at(static_cast<size_t>(kind));
}

std::optional<Anomaly> check(const History& history) { return Checker(history).run(); }

}  // namespace tactus::history
