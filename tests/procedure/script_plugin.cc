// A procedure that does what its arguments say and reports all that it saw, and a job that calls
// it.
#include <stdexcept>
#include <vector>

#include "tactus/procedure.h"
#include "tactus/typed_value.h"

namespace tactus {
namespace {

constexpr size_t kWordsPerStep = 5;  // VERB TABLE KEY TEXT NUMBER

std::string shown(std::optional<std::string_view> value) {
  return value ? std::to_string(value->size()) + ":" + std::string(value->substr(0, 40)) : "absent";
}

std::string reported(const Outcome& outcome) {
  return outcome.ok() ? "(" + std::string(*outcome) + ")" : "(" + outcome.error().message + ")";
}

std::string scanned(Context& txn, const Table& table, const Range& range) {
  std::string seen;
  for (const Entry& row : txn.scan(table, range)) seen += shown(row.key) + "=" + shown(row.value);
  return seen;
}

std::string take_step(Context& txn, Args step) {
  const auto [verb, name, key, text] = std::tie(step[0], step[1], step[2], step[3]);
  const Table table(name);
  const int64_t number = decode_value<int64_t>(step[4]).value();
  const auto size = static_cast<size_t>(number);
  if (verb == "get") return shown(txn.get(table, key));
  if (verb == "insert") return txn.insert(table, key, text) ? "inserted" : "exists";
  if (verb == "update") return txn.update(table, key, size, text) ? "updated" : "absent";
  if (verb == "scan") return scanned(txn, table, {key, text, size});
  if (verb == "scan-back") return scanned(txn, table, {key, text, size, true});
  if (verb == "call") return reported(txn.call(text, step.subspan(1, 2)));
  if (verb == "get-two") {
    Lookup both[] = {{table, key}, {table, text}};
    txn.get_many(both);
    return shown(both[0].value) + shown(both[1].value);
  }
  if (verb == "replace") {  // What was returned must not change.
    const auto before = txn.get(table, key);
    txn.put(table, key, text);
    return shown(before);
  }
  if (verb == "swallow") {
    try {
      return shown(txn.get(table, key));
    } catch (...) {
      return "caught";
    }
  }
  if (verb == "throw") throw std::runtime_error(std::string(text));
  if (verb == "put") txn.put(table, key, text);
  if (verb == "fill") txn.put(table, key, std::string(size, 'f'));
  if (verb == "erase") txn.erase(table, key);
  // Unless the row is read, a node may notice a bad sum only at the commit.
  if (verb == "add") txn.get(table, key);
  if (verb == "add" || verb == "add-blindly") txn.add(table, key, number);
  return "done";
}

// The verb "nest" runs the next NUMBER steps as a nested transaction.
Outcome script(Context& txn, Args args) {
  std::string seen;
  while (!args.empty()) {
    const Args step = args.first(kWordsPerStep);
    args = args.subspan(kWordsPerStep);
    if (step[0] == "abort") return txn.abort(seen + "aborted");
    if (step[0] == "return") return txn.commit(std::string(*decode_value<size_t>(step[4]), 'r'));
    if (step[0] == "nest") {
      const size_t words = std::min(args.size(), *decode_value<size_t>(step[4]) * kWordsPerStep);
      seen += reported(txn.nested([&] { return script(txn, args.first(words)); }));
      args = args.subspan(words);
    } else {
      seen += take_step(txn, step) + " ";
    }
  }
  return txn.commit(seen);
}

// Runs each step as a transaction of its own.
class Steps final : public Job {
 public:
  explicit Steps(Args args)
      : words_(args.begin(), args.end()), views_(words_.begin(), words_.end()) {}

  size_t window() const override { return 1; }

  bool next(JobCall& call) override {
    if (done_ == views_.size()) return false;
    if (views_[done_] == "throw") throw std::runtime_error("in the job");
    call = {"script", Args(views_).subspan(done_, kWordsPerStep), done_};
    done_ += kWordsPerStep;
    return true;
  }

  void on_reply(const JobReply& reply) override {
    seen_ += std::to_string(reply.tag) + "=";
    seen_ += reply.error != nullptr ? name_of(reply.error->code) : reply.value;
  }

  Result<std::string> finish() override { return seen_; }

 private:
  std::vector<std::string> words_;
  std::vector<std::string_view> views_;
  size_t done_ = 0;
  std::string seen_;
};

Result<std::unique_ptr<Job>> start_steps(const JobHost& /*host*/, Args args) {
  return std::make_unique<Steps>(args);
}

}  // namespace
}  // namespace tactus

TACTUS_PLUGIN(registry) {
  registry.add_procedure("script", tactus::script);
  registry.add_procedure("read_only_script", tactus::script,
                         {.isolation = tactus::ProcedureIsolation::kReadOnly});
  registry.add_job("steps", tactus::start_steps);
}
