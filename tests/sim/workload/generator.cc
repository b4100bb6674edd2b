#include "tests/sim/workload/generator.h"

#include <algorithm>
#include <set>

#include "common/log.h"

namespace tactus::workload {

Generator::Generator(uint64_t seed)
    : random_(seed),
      prefixes_(random_.between(1, kPrefixes)),
      width_(pick<uint64_t>({1, 2, 2, 3, 4, 8, 24, kKeysPerPrefix})),
      max_steps_(pick<uint64_t>({2, 3, 4, 6, 12})),
      max_filler_(pick<uint64_t>({0, 40, 300, 300, 1500, 20000})),
      nest_chance_(pick<double>({0, 0, 0.1, 0.4})),
      abort_chance_(pick<double>({0, 0.03, 0.2})),
      scratch_chance_(pick<double>({0, 0, 0, 0.05, 0.3})) {
  for (uint64_t count = pick<uint64_t>({1, 1, 2, 3, 6}); count > 0; --count) {
    tables_.push_back(static_cast<unsigned>(random_.below(kScratch)));
  }
  actions_ = {Action::kGet, Action::kAppend};
  for (const Action action : {Action::kGet, Action::kGetMany, Action::kScan, Action::kScanReverse,
                              Action::kAppend, Action::kPut, Action::kInsert, Action::kMark,
                              Action::kErase, Action::kAdd, Action::kTally, Action::kEndPiece}) {
    actions_.insert(actions_.end(), pick<size_t>({0, 0, 1, 1, 3}), action);
  }
}

std::string Generator::describe() const {
  std::string tables;
  for (const unsigned table : std::set(tables_.begin(), tables_.end())) {
    tables += fmt::format(" {}", kTables[table].name);
  }
  return fmt::format("{}x{} keys, values to {} bytes, in{}", prefixes_, width_, max_filler_,
                     tables);
}

uint64_t Generator::key() {
  const uint64_t prefix = random_.below(prefixes_);
  return prefix * kKeysPerPrefix + random_.below(width_);
}

// Mostly one size, so that rows are overwritten in place.
uint64_t Generator::filler() {
  return random_.chance(0.7) ? std::min<uint64_t>(max_filler_, 200)
                             : random_.below(max_filler_ + 1);
}

Step Generator::step(Action action) {
  Step step{action, pick(tables_), key()};
  const bool scans = action == Action::kScan || action == Action::kScanReverse;
  if (scans && kTables[step.table].options.index == IndexKind::kBtree) {
    if (random_.chance(0.3)) step.key -= step.key % kKeysPerPrefix;
    const uint64_t reach = pick<uint64_t>({2, 8, kKeysPerPrefix, kKeyEnd});
    step.end = std::min<uint64_t>(step.key + random_.between(1, reach), kKeyEnd);
    step.count = pick<uint64_t>({0, 0, 1, 2, 5});
  } else if (scans || action == Action::kGetMany) {
    step.action = Action::kGetMany;
    step.count = std::min(random_.between(1, 5), kKeyEnd - step.key);
  } else if (action == Action::kAdd || action == Action::kTally) {
    step = {action, kCounters, additions_ / kDigitsPerCounter, 0, additions_ % kDigitsPerCounter};
    additions_ += action == Action::kAdd ? 1 : 0;
  } else {
    step.count = action == Action::kMark ? random_.below(2) : filler();
  }
  return step;
}

void Generator::add_nest(std::vector<Step>& steps, unsigned depth) {
  const size_t start = steps.size();
  const Action how = pick<Action>({Action::kNest, Action::kCall});
  steps.push_back({how});
  for (uint64_t count = random_.between(1, 3); count > 0; --count) {
    if (depth < 2 && random_.chance(0.2)) {
      add_nest(steps, depth + 1);
    } else {
      steps.push_back(step(pick(actions_)));
    }
  }
  if (random_.chance(0.5)) {
    steps.push_back(
        {how == Action::kNest && random_.chance(0.3) ? Action::kThrow : Action::kAbort});
  }
  steps[start].count = steps.size() - start - 1;
}

Step Generator::scratch_step() {
  const Action action =
      pick<Action>({Action::kCreateScratch, Action::kCreateScratch, Action::kDropScratch,
                    Action::kGet, Action::kGet, Action::kAppend, Action::kAppend, Action::kPut});
  return {action, kScratch, random_.below(kScratchKeys)};
}

Program Generator::loading() {
  Program program{next_id()};
  for (uint64_t count = random_.below(2 * width_ + 1); count > 0; --count) {
    program.steps.push_back(step(Action::kPut));
  }
  return program;
}

Program Generator::writing() {
  constexpr size_t kRoomForSteps = 200;
  Program program{next_id()};
  // Only a first step uses the scratch table, so that its absence leaves nothing else unreported.
  if (random_.chance(scratch_chance_)) program.steps.push_back(scratch_step());
  for (uint64_t count = random_.between(1, max_steps_);
       count > 0 && program.steps.size() < kRoomForSteps; --count) {
    if (random_.chance(nest_chance_)) {
      add_nest(program.steps, 0);
    } else {
      program.steps.push_back(step(pick(actions_)));
    }
  }
  if (random_.chance(abort_chance_)) {
    program.steps.push_back({pick<Action>({Action::kAbort, Action::kAbort, Action::kThrow})});
  }
  return program;
}

Program Generator::reading() {
  Program program{next_id()};
  for (uint64_t count = random_.between(1, max_steps_); count > 0; --count) {
    program.steps.push_back(
        step(pick<Action>({Action::kGet, Action::kGet, Action::kGetMany, Action::kScan,
                           Action::kScanReverse, Action::kTally})));
  }
  return program;
}

Program Generator::interactive() {
  Program program{next_id()};
  for (uint64_t count = random_.below(max_steps_); count > 0; --count) {
    if (const Action action = pick(actions_); action != Action::kEndPiece)
      program.steps.push_back(step(action));
  }
  program.steps.push_back(step(pick<Action>(
      {Action::kAppend, Action::kAppend, Action::kPut, Action::kErase, Action::kAdd})));
  return program;
}

Program Generator::audit() {
  Program program{next_id()};
  for (const unsigned table : std::set(tables_.begin(), tables_.end())) {
    if (kTables[table].options.index == IndexKind::kBtree) {
      program.steps.push_back({Action::kScan, table, 0, kKeyEnd});
      continue;
    }
    for (uint64_t prefix = 0; prefix < prefixes_; ++prefix) {
      program.steps.push_back({Action::kGetMany, table, prefix * kKeysPerPrefix, 0, width_});
    }
  }
  program.steps.push_back(step(Action::kTally));
  return program;
}

}  // namespace tactus::workload
