// What the store's operations cost on one thread, with no transaction around them.
#include <benchmark/benchmark.h>

#include <array>
#include <charconv>
#include <map>

#include "common/random.h"
#include "common/routing.h"
#include "server/store/row_access.h"
#include "server/store/store.h"

namespace tactus {
namespace {

constexpr size_t kValueBytes = 100;
constexpr int64_t kCachedRows = 2'000;
constexpr int64_t kManyRows = 2'000'000;

enum class Keys { kNumbers, kYcsb };

class Key {
 public:
  HashedKey set(Keys style, uint64_t number) {
    char* end = bytes_.data();
    if (style == Keys::kNumbers) {
      end = write_fixed(end, __builtin_bswap64(number));
    } else {
      end = std::to_chars(write_raw(end, "user"), bytes_.end(), mix(number)).ptr;
    }
    const std::string_view key(bytes_.data(), end);
    return {key, hash_key(key)};
  }

 private:
  std::array<char, 24> bytes_;
};

struct Fixture {
  Fixture(IndexKind kind, Keys keys) : table(make_table_id(1, kind)), style(keys) {}

  RowRef insert(uint64_t number) {
    static constexpr std::array<char, kValueBytes> kValue{};
    const HashedKey hashed = key.set(style, number);
    Row* row = make_row(allocator, Budget::kLimited, table, hashed.bytes, kValueBytes, 0);
    TACTUS_CHECK(row != nullptr);
    write_value(allocator, *row, {kValue.data(), kValue.size()}, Offset{});
    return index.insert(hashed, *row, allocator, Budget::kLimited, hint);
  }

  void read(RowRef ref) {
    benchmark::DoNotOptimize(read_row(*arena, ref, RowParts::kValue, value.data(), value.size()));
  }

  TableId table;
  Keys style;
  std::unique_ptr<Arena> arena = Arena::create({.limit_bytes = uint64_t{8} << 30}).value();
  Store store{*arena};
  Index& index = store.index(table, PartitionId{});
  Allocator allocator{*arena};
  IndexHint hint;
  Random random{1};
  Key key;
  std::array<char, kValueBytes> value;
};

// Returns a loaded table. Each is kept for later benchmarks, as loading takes longer than
// measuring.
Fixture& loaded(benchmark::State& state, IndexKind kind, Keys keys) {
  static std::map<std::tuple<IndexKind, Keys, int64_t>, Fixture> fixtures;
  const int64_t rows = state.range(0);
  const auto [place, added] = fixtures.try_emplace({kind, keys, rows}, kind, keys);
  Fixture& fixture = place->second;
  for (int64_t i = 0; added && i < rows; ++i) fixture.insert(i);
  state.counters["bytes_per_row"] =
      static_cast<double>(fixture.arena->used_bytes()) / static_cast<double>(rows);
  return fixture;
}

void get_one(benchmark::State& state, IndexKind kind, Keys keys) {
  Fixture& fixture = loaded(state, kind, keys);
  while (state.KeepRunning()) {
    fixture.read(fixture.index.find(fixture.key.set(keys, fixture.random.below(state.range(0))),
                                    fixture.hint));
  }
}

void get_ten(benchmark::State& state, IndexKind kind, Keys keys) {
  Fixture& fixture = loaded(state, kind, keys);
  std::array<Key, 10> buffers;
  std::array<Probe, 10> probes;
  while (state.KeepRunning()) {
    for (size_t i = 0; i < probes.size(); ++i) {
      probes[i] = {&fixture.index, buffers[i].set(keys, fixture.random.below(state.range(0)))};
    }
    find_all(probes);
    for (const Probe& probe : probes) fixture.read(probe.found);
  }
}

void scan_fifty(benchmark::State& state, IndexKind kind, Keys keys) {
  Fixture& fixture = loaded(state, kind, keys);
  std::array<RowRef, 50> rows;
  while (state.KeepRunning()) {
    const Range range{.from = fixture.key.set(keys, fixture.random.below(state.range(0))).bytes};
    const size_t count = fixture.index.scan(range, rows, fixture.hint);
    for (size_t i = 0; i < count; ++i) fixture.read(rows[i]);
  }
}

void walk_256(benchmark::State& state, IndexKind kind, Keys keys) {
  Fixture& fixture = loaded(state, kind, keys);
  std::array<RowRef, 256> rows;
  for (WalkCursor cursor; state.KeepRunning();) {
    if (cursor.done) cursor = {};
    const size_t count = fixture.index.walk(cursor, rows);
    for (size_t i = 0; i < count; ++i) fixture.read(rows[i]);
  }
}

// An insert and a delete, on ten interleaved queues.
void push_and_pop(benchmark::State& state, IndexKind kind, Keys keys) {
  Fixture fixture(kind, keys);
  std::vector<RowRef> queued(state.range(0));
  for (uint64_t i = 0; state.KeepRunning(); ++i) {
    const RowRef oldest =
        std::exchange(queued[i % queued.size()], fixture.insert(i % 10 << 48 | i));
    if (!oldest) continue;
    fixture.index.erase(*oldest.row, fixture.allocator);
    free_row(fixture.allocator, *oldest.row);
  }
}

#define TACTUS_BENCHMARK(function, kind, keys) \
  BENCHMARK_CAPTURE(function, kind##_##keys, IndexKind::k##kind, Keys::k##keys)

TACTUS_BENCHMARK(get_one, Hash, Ycsb)->Arg(kCachedRows)->Arg(kManyRows);
TACTUS_BENCHMARK(get_one, Btree, Ycsb)->Arg(kCachedRows)->Arg(kManyRows);
TACTUS_BENCHMARK(get_one, Btree, Numbers)->Arg(kCachedRows)->Arg(kManyRows);
TACTUS_BENCHMARK(get_ten, Hash, Ycsb)->Arg(kCachedRows)->Arg(kManyRows);
TACTUS_BENCHMARK(get_ten, Btree, Ycsb)->Arg(kCachedRows)->Arg(kManyRows);
TACTUS_BENCHMARK(get_ten, Btree, Numbers)->Arg(kCachedRows)->Arg(kManyRows);
TACTUS_BENCHMARK(scan_fifty, Btree, Numbers)->Arg(kCachedRows)->Arg(kManyRows);
TACTUS_BENCHMARK(walk_256, Hash, Ycsb)->Arg(kManyRows);
TACTUS_BENCHMARK(walk_256, Btree, Ycsb)->Arg(kManyRows);
TACTUS_BENCHMARK(push_and_pop, Hash, Numbers)->Arg(kCachedRows);
TACTUS_BENCHMARK(push_and_pop, Btree, Numbers)->Arg(kCachedRows);

}  // namespace
}  // namespace tactus

BENCHMARK_MAIN();
