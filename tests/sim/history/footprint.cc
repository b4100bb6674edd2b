#include "tests/sim/history/footprint.h"

#include "common/log.h"

namespace tactus::history {
namespace {

const List kAbsent;

class Reduction {
 public:
  Reduction(const Transaction& transaction, const std::set<std::string_view>& written)
      : id_(transaction.id), written_(written) {
    for (const Op& op : transaction.ops) apply(op);
  }

  std::variant<Footprint, Anomaly> take() {
    if (anomaly_) return *anomaly_;
    return std::move(footprint_);
  }

 private:
  void apply(const Op& op) {
    switch (op.kind) {
      case Op::Kind::kRead:
        return read({op.key, &op.value});
      case Op::Kind::kFind:
        return read({op.key, nullptr});
      case Op::Kind::kWrite:
        footprint_.writes[op.key] = &op.value;
        return;
      case Op::Kind::kScan:
        return scan(op);
      case Op::Kind::kBegin:
        return saved_.push_back(footprint_.writes);
      case Op::Kind::kUndo:
        footprint_.writes = saved_.back();
        return saved_.pop_back();
      case Op::Kind::kKeep:
        return saved_.pop_back();
    }
  }

  void read(const OutsideRead& read) {
    const auto own = footprint_.writes.find(read.key);
    if (own == footprint_.writes.end()) return footprint_.reads.push_back(read);
    if (read.value != nullptr ? *read.value == *own->second : !own->second->empty()) return;
    anomaly_ = {AnomalyKind::kOwnWriteMissed,
                fmt::format("T{} wrote {} to {} and then read {}", id_, describe(*own->second),
                            quote(read.key), read.value ? describe(*read.value) : "a row")};
  }

  void scan(const Op& op) {
    std::set<std::string_view> returned;
    for (const auto& [key, value] : op.rows) {
      const bool in_order =
          returned.empty() || (op.reverse ? key < *returned.begin() : key > *returned.rbegin());
      if (!in_order || key < op.key || key >= op.to || returned.size() == op.limit) {
        anomaly_ = {AnomalyKind::kMalformedScan,
                    fmt::format("T{}'s scan from {} to {} returned {} as row {}", id_,
                                quote(op.key), quote(op.to), quote(key), returned.size() + 1)};
        return;
      }
      returned.insert(key);
      read({key, &value});
    }
    if (op.limit == 0) return;
    // A scan that reached its limit says nothing of the keys past its last row.
    const bool cut = op.rows.size() == op.limit;
    const std::string_view from = cut && op.reverse ? op.rows.back().first : op.key;
    const std::string_view to = cut && !op.reverse ? op.rows.back().first : op.to;
    for (auto key = written_.lower_bound(from); key != written_.end() && *key < to; ++key) {
      if (!returned.contains(*key)) read({*key, &kAbsent, true});
    }
  }

  uint64_t id_;
  const std::set<std::string_view>& written_;
  Footprint footprint_;
  std::vector<decltype(Footprint::writes)> saved_;
  std::optional<Anomaly> anomaly_;
};

}  // namespace

std::variant<Footprint, Anomaly> footprint_of(const Transaction& transaction,
                                              const std::set<std::string_view>& written) {
  return Reduction(transaction, written).take();
}

std::string describe(const List& list) {
  std::string text;
  for (const Token token : list) {
    if (!text.empty()) text += ' ';
    text += fmt::format("T{}.{}", transaction_of(token), token % (1U << kStepBits));
  }
  return list.empty() ? "nothing" : "[" + text + "]";
}

}  // namespace tactus::history
