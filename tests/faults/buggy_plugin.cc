// Procedures and jobs with the mistakes that users make. Each fault has three routines: `NAME` is
// a procedure, `declare.NAME` has the fault in its declaration, and `job.NAME` is a job.
#include <sys/mman.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <fstream>
#include <stdexcept>
#include <string>
#include <vector>

#include "tactus/procedure.h"

namespace {

using tactus::Args;
using tactus::Context;
using tactus::Outcome;

// The compiler cannot see through these.
volatile int zero = 0;
volatile int sink = 0;
int* volatile null_pointer = nullptr;
void* volatile kept = nullptr;

void read_null() { sink = *null_pointer; }
void divide_by_zero() { sink = (sink + 7) / zero; }
void call_abort() { std::abort(); }
void call_exit() { std::exit(3); }  // NOLINT(concurrency-mt-unsafe): that is the mistake.

void throw_error() {
  if (zero == 0) throw std::runtime_error("unexpected");
}

// NOLINTNEXTLINE(bugprone-exception-escape): that is the mistake.
void throw_from_noexcept() noexcept { throw_error(); }

// NOLINTBEGIN(misc-no-recursion): that is the mistake.
[[gnu::noinline]] void recurse() {
  if (zero == 0) recurse();
  sink = 1;
}

[[gnu::noinline]] void recurse_allocating() {
  const std::string text(200, 'x');
  kept = const_cast<char*>(text.data());
  if (zero == 0) recurse_allocating();
}

[[gnu::noinline]] void recurse_reading(Context& txn) {
  txn.get("t", "k");
  if (zero == 0) recurse_reading(txn);
  sink = 1;
}
// NOLINTEND(misc-no-recursion)

[[gnu::noinline]] void use_huge_array() {
  std::array<char, size_t{64} << 20> array;
  kept = array.data();
  *static_cast<volatile char*>(kept) = 1;
  kept = nullptr;
}

void loop() {
  while (zero == 0) sink = 1;
}

void loop_allocating() {
  while (zero == 0) {
    kept = std::malloc(5000);
    std::free(kept);
  }
}

void loop_sleeping() {
  while (zero == 0) sleep(1000);
}

// The C library aborts with its heap locked.
void free_twice() {
  kept = std::malloc(20'000);
  void* volatile const neighbour = std::malloc(20'000);
  std::free(kept);
  std::free(kept);  // NOLINT(clang-analyzer-unix.Malloc): that is the mistake.
  std::free(neighbour);
}

// Leaves a file named `path`.PID, and computes until there is one named `path`.
void await_file(std::string_view path) {
  const std::string name(path);
  std::ofstream(name + "." + std::to_string(getpid()), std::ios::app) << "x";
  while (access(name.c_str(), F_OK) != 0) usleep(1000);
}

// With an argument, it first awaits that file.
template <void (*fault)()>
Outcome faulty(Context& txn, Args args) {
  txn.put("t", "written-before-the-fault", "1");
  if (!args.empty()) await_file(args[0]);
  fault();
  return txn.commit();
}

Outcome harmless(Context& txn, Args /*args*/) { return txn.commit("fine"); }

// Makes three calls of `count`. Its first argument is the step at which it calls `fault`.
class StagedJob final : public tactus::Job {
 public:
  StagedJob(Args args, void (*fault)(std::string_view))
      : args_(args.begin(), args.end()), fault_(fault) {
    reach("start");
  }
  ~StagedJob() override { reach("destroy"); }

  size_t window() const override { return 2; }

  bool next(tactus::JobCall& call) override {
    if (issued_ == 1) reach("next");
    call = {.procedure = "count"};
    return ++issued_ <= 3;
  }

  void on_reply(const tactus::JobReply& reply) override {
    if (++answered_ == 1) reach("reply");
    committed_ += reply.error == nullptr ? 1 : 0;
  }

  tactus::Result<std::string> finish() override {
    reach("finish");
    return std::to_string(committed_);
  }

 private:
  void reach(std::string_view step) const {
    if (args_.at(0) == step) fault_(args_.back());
  }

  std::vector<std::string> args_;
  void (*fault_)(std::string_view);
  int issued_ = 0;
  int answered_ = 0;
  int committed_ = 0;
};

template <void (*fault)(std::string_view)>
tactus::Result<std::unique_ptr<tactus::Job>> make_job(const tactus::JobHost& /*host*/, Args args) {
  return std::unique_ptr<tactus::Job>(std::make_unique<StagedJob>(args, fault));
}

template <void (*fault)()>
void ignoring_argument(std::string_view /*argument*/) {
  fault();
}

template <void (*fault)()>
void add_fault(tactus::Registry& registry, const std::string& name) {
  registry.add_procedure(name, faulty<fault>);
  registry.add_procedure(
      "declare." + name, harmless,
      {.declare = [](tactus::Declaration& /*rows*/, Args /*args*/) { fault(); }});
  registry.add_job("job." + name, make_job<ignoring_argument<fault>>);
}

Outcome count(Context& txn, Args /*args*/) {
  txn.add("t", "count", 1);
  return txn.commit();
}

// Calls the procedure that is its first argument, and would go on if that failed.
Outcome outer(Context& txn, Args args) {
  txn.put("t", "written-before-the-fault", "1");
  const Outcome inner = txn.call(args[0], args.subspan(1));
  return txn.commit(inner.ok() ? *inner : "it failed");
}

// Appends to a row, and awaits a file between the read and the write, inside a catch block.
Outcome slow(Context& txn, Args args) {
  const std::string_view before = txn.get("t", args[1]).value_or("");
  try {
    throw std::runtime_error("+");
  } catch (const std::exception& thrown) {
    await_file(args[0]);
    txn.put("t", args[1], std::string(before) + thrown.what());
  }
  return txn.commit("done");
}

Outcome overflow_reading(Context& txn, Args /*args*/) {
  recurse_reading(txn);
  return txn.commit();
}

Outcome pass_null_key(Context& txn, Args /*args*/) {
  txn.get("t", {reinterpret_cast<const char*>(null_pointer), 5});
  return txn.commit();
}

// The fault is inside the Context, as it copies the value.
Outcome pass_short_value(Context& txn, Args /*args*/) {
  constexpr size_t kPage = 4096;
  void* const pages = mmap(nullptr, 2 * kPage, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  mprotect(pages, kPage, PROT_READ);
  txn.put("t", "k", {static_cast<const char*>(pages), 2 * kPage});
  return txn.commit();
}

Outcome swallow_errors(Context& txn, Args /*args*/) {
  while (zero == 0) {
    try {
      txn.get("no such table", "k");
    } catch (...) {  // NOLINT(bugprone-empty-catch): that is the mistake.
    }
  }
  return txn.commit();
}

// It uses its Context all the time, but in a way that counts no steps.
Outcome loop_committing(Context& txn, Args /*args*/) {
  while (zero == 0) txn.allocate(0);
  return txn.commit();
}

}  // namespace

TACTUS_PLUGIN(registry) {
  add_fault<read_null>(registry, "null");
  add_fault<divide_by_zero>(registry, "divide");
  add_fault<call_abort>(registry, "abort");
  add_fault<throw_from_noexcept>(registry, "terminate");
  add_fault<call_exit>(registry, "exit");
  add_fault<recurse>(registry, "overflow");
  add_fault<recurse_allocating>(registry, "overflow_allocating");
  add_fault<use_huge_array>(registry, "huge_array");
  add_fault<loop>(registry, "loop");
  add_fault<loop_allocating>(registry, "loop_allocating");
  add_fault<loop_sleeping>(registry, "loop_sleeping");
  add_fault<free_twice>(registry, "free_twice");
  registry.add_procedure("overflow_reading", overflow_reading);
  registry.add_procedure("null_key", pass_null_key);
  registry.add_procedure("short_value", pass_short_value);
  registry.add_procedure("swallow", swallow_errors);
  registry.add_procedure("loop_using_context", loop_committing);
  registry.add_procedure("harmless", harmless);
  registry.add_procedure("count", count);
  registry.add_procedure("outer", outer);
  registry.add_procedure("slow", slow);
  registry.add_job("job.slow", make_job<await_file>);
}
