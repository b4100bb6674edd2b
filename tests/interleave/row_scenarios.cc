// Optimistic reads and latches of a row, against a write, and against the reuse of its slot.
#include "tests/interleave/scenario.h"
#include "tests/store/test_store.h"

namespace tactus::interleave {
namespace {

// Too long for the slot of a row that was made for a short value, so they live in blocks.
constexpr std::string_view kLongValue = "aaaaaaaaaaaaaaaaaa";
constexpr std::string_view kOtherLongValue = "bbbbbbbbbbbbbbbbbb";

// Rows in no index, of which `first` is "a=old" at version 1.
struct LooseRows {
  RowRef make(std::string_view key, std::string_view value) {
    Row* const row = make_row(user.allocator, Budget::kLimited, user.table, key, 0, 0);
    const RowRef ref{row, row->incarnation};
    user.write(ref, value);
    return ref;
  }

  // The slot's next occupant has the same stamp, so that only the incarnation tells them apart.
  RowRef replace_first() {
    latch_row(first);
    free_row(user.allocator, *first.row);
    const RowRef next = make("b", "other");
    require(next.row == first.row, "the slot was not reused");
    return next;
  }

  std::unique_ptr<Arena> arena =
      Arena::create({.limit_bytes = 8 << 20, .pinned_bytes = 32 << 20}).value();
  Store store{*arena};
  IndexUser user{store, IndexKind::kHash};
  RowRef first = make("a", "old");
};

using ReadRow = std::string (*)(const Arena& arena, RowRef ref);

std::string describe(Stamp stamp, std::string_view key, std::string_view value) {
  return fmt::format("{}={} at {}", key, value, raw(stamp.version()));
}

std::string read_generally(const Arena& arena, RowRef ref) {
  std::array<char, 64> bytes;
  const auto copy = read_row(arena, ref, RowParts::kKeyAndValue, bytes.data(), bytes.size());
  if (!copy) return "gone";
  return describe(copy->stamp, {bytes.data(), copy->key_size},
                  {bytes.data() + copy->key_size, copy->value_size});
}

std::string read_in_place(const Arena& /*arena*/, RowRef ref) {
  const OptimisticRowRead read(ref);
  if (!read.usable()) return "refused";
  std::string key(read.key_size, ' ');
  std::string value(read.value_size, ' ');
  read.copy_key(key.data());
  read.copy_value(value.data());
  return read.unchanged() ? describe(read.stamp, key, value) : "refused";
}

std::string read_key(const Arena& /*arena*/, RowRef ref) {
  std::string key;
  return copy_key(ref, key) ? key : "gone";
}

template <ReadRow read>
std::string read_against_writes() {
  LooseRows rows;
  std::string seen;
  in_parallel({[&] { seen = read(*rows.arena, rows.first); },
               [&] {
                 rows.user.write(rows.first, "newer");
                 rows.user.write(rows.first, "z");
               }});
  return seen;
}

template <ReadRow read>
std::string read_against_reuse() {
  LooseRows rows;
  std::string seen;
  in_parallel({[&] { seen = read(*rows.arena, rows.first); }, [&] { rows.replace_first(); }});
  return seen;
}

// The value moves into the slot, and another row takes the block that it leaves.
std::string read_against_reuse_of_block() {
  LooseRows rows;
  rows.user.write(rows.first, kLongValue);
  const RowRef other = rows.make("b", "");
  const char* const block = value_of(*rows.arena, *rows.first.row).data();
  std::string seen;
  in_parallel({[&] { seen = read_generally(*rows.arena, rows.first); },
               [&] {
                 rows.user.write(rows.first, "short");
                 rows.user.write(other, kOtherLongValue);
               }});
  require(value_of(*rows.arena, *other.row).data() == block, "the block was not reused");
  return seen;
}

// Adds one to the first letter of the value. False if the row has gone.
bool increment(const Arena& arena, RowRef ref) {
  const std::optional<Stamp> stamp = latch_row(ref);
  if (!stamp) return false;
  char letter = 0;
  racy_copy(&letter, value_of(arena, *ref.row).data(), 1);
  ++letter;
  patch_value(arena, *ref.row, 0, {&letter, 1});
  end_write(*ref.row, Stamp(next(stamp->version()), true));
  return true;
}

std::string latch_against_latches() {
  LooseRows rows;
  const auto write = [&] { increment(*rows.arena, rows.first); };
  in_parallel({write, write, write});
  return read_generally(*rows.arena, rows.first);
}

std::string latch_against_reuse() {
  LooseRows rows;
  bool latched = false;
  RowRef next;
  in_parallel({[&] { latched = increment(*rows.arena, rows.first); },
               [&] { next = rows.replace_first(); }});
  require(!next.row->stamp().busy(), "the next occupant is left latched");
  return (latched ? "latched, then " : "gone, then ") + read_generally(*rows.arena, next);
}

}  // namespace

std::vector<Scenario> row_scenarios() {
  return {
      {"row/read/write",
       4,
       {"a=old at 1", "a=newer at 2", "a=z at 3"},
       read_against_writes<read_generally>},
      {"row/read/reuse", 4, {"a=old at 1", "gone"}, read_against_reuse<read_generally>},
      {"row/read/reuse-of-block",
       3,
       {describe(Stamp(Version{2}, true), "a", kLongValue), "a=short at 3"},
       read_against_reuse_of_block},
      {"row/read-in-place/write",
       4,
       {"a=old at 1", "a=newer at 2", "a=z at 3", "refused"},
       read_against_writes<read_in_place>},
      {"row/read-in-place/reuse", 4, {"a=old at 1", "refused"}, read_against_reuse<read_in_place>},
      {"row/copy-key/reuse", 4, {"a", "gone"}, read_against_reuse<read_key>},
      {"row/latch/latch", 3, {"a=rld at 4"}, latch_against_latches},
      {"row/latch/reuse",
       4,
       {"latched, then b=other at 1", "gone, then b=other at 1"},
       latch_against_reuse},
  };
}

}  // namespace tactus::interleave
