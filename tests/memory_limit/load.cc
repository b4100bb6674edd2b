// memory_load: a client that runs a command for each line of its input, and answers with a line of
// JSON: {"value":…} or {"error":CODE,"message":…}. It keeps no model. load.py describes the
// commands. Data that differs from what a command says is reported as the error "corrupt".

#include <fmt/format.h>

#include <bit>
#include <cstdio>
#include <iostream>
#include <iterator>
#include <map>
#include <semaphore>
#include <sstream>

#include "common/config/flags.h"
#include "common/routing.h"
#include "tactus/client.h"
#include "tests/memory_limit/block.h"

namespace tactus::memory_test {
namespace {

using Words = std::span<const std::string>;
using Json = std::string;

// Longer than any fault, so a call with this deadline has no excuse for failing.
constexpr std::chrono::seconds kPatience{150};
constexpr ptrdiff_t kChangesInFlight = 8;

Error violation(std::string message) { return {ErrorCode::kCorrupt, std::move(message)}; }

Json json_of(const Result<Json>& result) {
  if (result.ok()) return fmt::format(R"({{"value":{}}})", result->empty() ? "null" : *result);
  std::string message = result.error().message;
  for (char& letter : message) {
    if (letter == '"' || letter == '\\' || letter < ' ' || letter > '~') letter = '\'';
  }
  return fmt::format(R"({{"error":"{}","message":"{}"}})", name_of(result.error().code), message);
}

template <typename Items>
Json json_list(const Items& items) {
  return fmt::format("[{}]", fmt::join(items, ","));
}

Result<Json> without_value(const Result<void>& result) {
  TACTUS_TRY(result);
  return Json();
}

TableOptions options_of(const std::string& index, const std::string& partitioning) {
  TableOptions options{.index = index == "hash" ? IndexKind::kHash : IndexKind::kBtree};
  if (partitioning == "everywhere") options.partitioning = Partitioning::kEverywhere;
  if (partitioning == "prefix") {
    options.partitioning = Partitioning::kByPrefix;
    options.prefix_bytes = kKeyPartBytes;
  }
  return options;
}

// Rounds up to a multiple of 16 bytes, or to one of `steps` sizes in each doubling if that is more.
size_t round_to_class(size_t bytes, size_t steps) {
  const size_t step = std::max<size_t>(16, std::bit_floor(bytes) / steps);
  return (bytes + step - 1) / step * step;
}

// What a row and its entry in an index take, by the layout that the manual gives. It is
// worked out here, and not by the store's code, so that the store does not judge itself.
size_t footprint(IndexKind index, size_t key_bytes, size_t value_bytes) {
  constexpr size_t kHeaderBytes = 48;
  constexpr size_t kAddressBytes = 8;
  constexpr size_t kMostInline = 4096;
  const size_t entry = index == IndexKind::kHash ? 16 : 45;
  const bool outside = value_bytes > kMostInline;
  const size_t inside = outside ? kAddressBytes : std::max(value_bytes, kAddressBytes);
  return entry + round_to_class(kHeaderBytes + key_bytes + inside, 16) +
         (outside ? round_to_class(value_bytes, 8) : 0);
}

// Checks that the rows it visits are those of some blocks, each once.
class Comparison {
 public:
  explicit Comparison(Words blocks) {
    for (const std::string& text : blocks) {
      const Block block = Block::parse(text);
      expected_[block.id] = {block, std::vector<bool>(block.count)};
      missing_ += block.rows();
    }
  }

  RowVisitor visitor() {
    return [this](std::string_view key, std::string_view value) {
      const char* const fault = visit(key, value);
      if (fault == nullptr) return true;
      fault_ = fmt::format("row {} of block {}, with {} bytes, {}", key_part(key, 1),
                           key_part(key, 0), value.size(), fault);
      return false;
    };
  }

  Result<Json> verdict() const {
    if (!fault_.empty()) return violation(fault_);
    for (const auto& [id, expected] : expected_) {
      for (uint32_t index = 0; index < expected.block.count; index += expected.block.stride) {
        if (expected.seen[index]) continue;
        return violation(
            fmt::format("{} rows are missing, such as row {} of block {}", missing_, index, id));
      }
    }
    return Json();
  }

 private:
  struct Expected {
    Block block;
    std::vector<bool> seen;
  };

  // Returns what is wrong with the row, or null.
  const char* visit(std::string_view key, std::string_view value) {
    const uint32_t index = key_part(key, 1);
    const auto found = expected_.find(key_part(key, 0));
    if (found == expected_.end()) return "is of no block that exists";
    auto& [block, seen] = found->second;
    if (!block.has(index) || key != block.key(index)) return "should not exist";
    if (seen[index]) return "came twice";
    if (value != block.value(index)) return "has the wrong value";
    seen[index] = true;
    --missing_;
    return nullptr;
  }

  std::map<uint32_t, Expected> expected_;
  size_t missing_ = 0;
  std::string fault_;
};

class Interpreter {
 public:
  Interpreter(ClientOptions options, Client client)
      : options_(std::move(options)), client_(std::move(client)) {}

  Result<Json> run(const std::string& command, Words args) {
    if (command == "create") {
      return without_value(client_.create_table(args[0], options_of(args[1], args[2])));
    }
    if (command == "drop") return without_value(client_.drop_table(args[0]));
    if (command == "weigh") return weigh(options_of(args[0], args[1]), args[2], args[3]);
    if (command == "change") return change_by_procedure(args[0], args.subspan(1));
    if (command == "transact") return change_by_transaction(args[0], args.subspan(1));
    if (command == "read") return read(args[0], args[1]);
    if (command == "gets") return gets(args[0], Block::parse(args[1]), std::stoul(args[2]));
    if (command == "scans") return scans(args[0], args[1], std::stoul(args[2]));
    if (command == "adds") return adds(args[0], std::stoul(args[1]), std::stoul(args[2]));
    if (command == "sum") return sum(args[0], std::stoul(args[1]));
    if (command == "reconnect") return reconnect();
    if (command == "open") return open(args[0]);
    if (command == "close") return std::to_string(snapshots_.erase(args[0]));
    if (command == "walk") return walk(snapshots_.at(args[0]), args[1], args.subspan(2));
    if (command == "scan") return scan(args[0], args.subspan(1));
    if (command == "get_many") return get_many(args[0], args.subspan(1));
    if (command == "copies") return compare_copies(snapshots_.at(args[0]));
    return Error{ErrorCode::kInvalidArgument, "no such command: " + command};
  }

 private:
  static Json weigh(const TableOptions& table, const std::string& text, const std::string& parts) {
    const Block block = Block::parse(text);
    const auto partitions = static_cast<unsigned>(std::stoul(parts));
    std::vector<size_t> bytes(partitions + 1);
    for (uint32_t index = 0; index < block.count; index += block.stride) {
      const std::string key = block.key(index);
      const PartitionId partition = partition_of(table, key, hash_key(key), partitions);
      bytes[partition == kEverywhere ? partitions : raw(partition)] +=
          footprint(table.index, key.size(), block.value_bytes(index));
    }
    return json_list(bytes);
  }

  Json change_by_procedure(const std::string& table, Words pairs) {
    std::vector<Json> replies(pairs.size() / 2);
    std::counting_semaphore<> room(kChangesInFlight);
    for (size_t i = 0; i < replies.size(); ++i) {
      room.acquire();
      client_.call_async("memory.change", {table, pairs[2 * i], pairs[2 * i + 1]}, {},
                         [&, i](Reply& reply) {
                           replies[i] = json_of(reply);
                           room.release();
                         });
    }
    client_.drain();
    return json_list(replies);
  }

  Json change_by_transaction(const std::string& table, Words pairs) {
    std::vector<Json> replies(pairs.size() / 2);
    for (size_t i = 0; i < replies.size(); ++i) {
      replies[i] = json_of(without_value(client_.transact([&](Transaction& txn) {
        change(txn, table, Block::parse(pairs[2 * i]), Block::parse(pairs[2 * i + 1]));
        return txn.commit();
      })));
    }
    return json_list(replies);
  }

  Result<Json> read(const std::string& table, const std::string& block) {
    TACTUS_TRY_ASSIGN(const std::string counts, client_.call("memory.read", {table, block}));
    return "[" + counts + "]";
  }

  Result<Json> gets(const std::string& table, const Block& block, size_t calls) {
    const std::string key = block.key(0);
    const std::string expected = "=" + block.value(0);
    Result<Json> outcome = Json();
    for (size_t i = 0; i < calls; ++i) {
      client_.call_async("tactus.get", {table, key}, {.home = {table, key}}, [&](Reply& reply) {
        if (!reply.ok()) {
          outcome = reply.error();
        } else if (*reply != expected) {
          outcome = violation("a get returned the wrong value");
        }
      });
    }
    client_.drain();
    return outcome;
  }

  Json scans(const std::string& table, const std::string& limit, size_t calls) {
    std::vector<Json> replies(calls);
    for (Json& answer : replies) {
      client_.call_async("memory.scan", {table, limit}, {},
                         [&answer](Reply& reply) { answer = json_of(reply); });
    }
    client_.drain();
    return json_list(replies);
  }

  Json adds(const std::string& table, size_t rows, size_t calls) {
    size_t added = 0;
    Result<Json> failure = Json();
    for (size_t i = 0; i < calls; ++i) {
      const std::string key = std::to_string(i % rows);
      client_.call_async(
          "tactus.add", {table, key, "1"}, {.home = {table, key}}, [&](Reply& reply) {
            if (reply.ok()) {
              ++added;
            } else if (failure.ok() || failure.error().code == ErrorCode::kOutOfMemory) {
              failure = reply.error();  // A refusal must not hide a worse error.
            }
          });
    }
    client_.drain();
    return fmt::format("[{},{}]", added, json_of(failure));
  }

  Result<Json> sum(const std::string& table, size_t rows) {
    int64_t total = 0;
    for (size_t row = 0; row < rows; ++row) {
      TACTUS_TRY_ASSIGN(const auto value, client_.get(table, std::to_string(row)));
      total += std::stoll(value.value_or("0"));
    }
    return std::to_string(total);
  }

  Result<Json> reconnect() {
    snapshots_.clear();
    TACTUS_TRY_ASSIGN(client_, Client::connect(options_));
    return Json();
  }

  Result<Json> open(const std::string& name) {
    TACTUS_TRY_ASSIGN(Snapshot snapshot, client_.snapshot());
    snapshots_.insert_or_assign(name, std::move(snapshot));
    return Json();
  }

  static Result<Json> walk(const Snapshot& snapshot, const std::string& table, Words blocks) {
    Comparison comparison(blocks);
    TACTUS_TRY(snapshot.walk(table, comparison.visitor()));
    return comparison.verdict();
  }

  Result<Json> scan(const std::string& table, Words blocks) {
    Comparison comparison(blocks);
    TACTUS_TRY(client_.scan(table, {}, comparison.visitor()));
    return comparison.verdict();
  }

  Result<Json> get_many(const std::string& table, Words blocks) {
    std::vector<std::string> keys;
    for (const std::string& text : blocks) {
      const Block block = Block::parse(text);
      for (uint32_t index = 0; index < block.count; index += block.stride)
        keys.push_back(block.key(index));
    }
    const std::vector<std::string_view> views(keys.begin(), keys.end());
    TACTUS_TRY_ASSIGN(const auto values, client_.get_many(table, views));
    Comparison comparison(blocks);
    const RowVisitor visit = comparison.visitor();
    for (size_t i = 0; i < keys.size(); ++i) {
      if (values[i]) visit(keys[i], *values[i]);
    }
    return comparison.verdict();
  }

  static Result<Json> compare_copies(const Snapshot& snapshot) {
    TACTUS_TRY_ASSIGN(const CopyCheck check, snapshot.check_copies());
    if (!check.differences.empty()) return violation(check.differences.front());
    return std::to_string(check.rows);
  }

  ClientOptions options_;
  Client client_;
  std::map<std::string, Snapshot> snapshots_;
};

Result<void> serve(const ClientOptions& options) {
  TACTUS_TRY_ASSIGN(Client client, Client::connect(options));
  Interpreter interpreter(options, std::move(client));
  for (std::string line; std::getline(std::cin, line);) {
    std::istringstream input(line);
    std::string command;
    input >> command;
    const std::vector<std::string> args(std::istream_iterator<std::string>(input), {});
    std::puts(json_of(interpreter.run(command, args)).c_str());
    std::fflush(stdout);
  }
  return {};
}

}  // namespace
}  // namespace tactus::memory_test

int main(int argc, char** argv) {
  using namespace tactus;
  ClientOptions options{.timeout = memory_test::kPatience};
  Flags flags("memory_load", "Runs a command for each line of its input.");
  flags.option("--cluster", options.cluster, "The coordinators").required();
  if (const std::optional<int> status = flags.parse(argc, argv)) return *status;
  const Result<void> outcome = memory_test::serve(options);
  if (!outcome.ok()) return flags.failure(outcome.error());
  std::puts("{}");  // The client has closed.
  return kExitDone;
}
