#include "tactus/key.h"

#include <gtest/gtest.h>

#include <cmath>

#include "common/random.h"
#include "common/routing.h"
#include "tactus/typed_value.h"

namespace tactus {
namespace {

using namespace std::string_view_literals;

enum class Colour : int8_t { kInfrared = -1, kRed, kGreen };

// Few values, near the edges, so that parts are often equal and the next part decides.
template <typename T>
T edgy(Random& random) {
  using Limits = std::numeric_limits<T>;
  const T values[] = {Limits::lowest(),
                      Limits::max(),
                      T(0),
                      T(1),
                      static_cast<T>(-1),
                      static_cast<T>(random.next())};
  return values[random.below(std::size(values))];
}

std::string edgy_text(Random& random) {
  std::string text(random.chance(0.1) ? Key::kInlineBytes - 3 : 0, 'p');
  for (uint64_t left = random.below(4); left > 0; --left)
    text +=
        "\x00\x01\xff"
        "a"[random.below(4)];
  return text;
}

template <typename... Parts>
void check_order_and_round_trip(std::tuple<Parts...> (*make)(Random&)) {
  Random random(1);
  for (int i = 0; i < 50'000; ++i) {
    const std::tuple<Parts...> left = make(random);
    const std::tuple<Parts...> right = make(random);
    ASSERT_EQ(Key(left) < Key(right), left < right) << i;
    ASSERT_EQ(Key(left) == Key(right), left == right) << i;
    ASSERT_TRUE(decode_key<Parts...>(Key(left)) == left) << i;
  }
}

TEST(Key, SortsAsItsPartsAndDecodesToThem) {
  check_order_and_round_trip(
      +[](Random& r) { return std::tuple{edgy<int8_t>(r), edgy<uint16_t>(r), edgy<int64_t>(r)}; });
  check_order_and_round_trip(
      +[](Random& r) { return std::tuple{edgy_text(r), edgy<uint8_t>(r), edgy_text(r)}; });
  check_order_and_round_trip(
      +[](Random& r) { return std::tuple{edgy<double>(r), edgy<float>(r), edgy<int32_t>(r)}; });
  check_order_and_round_trip(+[](Random& r) {
    return std::tuple{r.chance(0.5), static_cast<Colour>(edgy<int8_t>(r)), edgy<uint64_t>(r)};
  });
  EXPECT_LT(Key(-INFINITY), Key(-0.0F));
  EXPECT_LT(Key(-0.0), Key(0.0));
}

// Stored keys outlive the code that wrote them.
TEST(Key, HasTheDocumentedBytes) {
  EXPECT_EQ(Key(uint16_t{0x0102}, uint8_t{3}, uint32_t{4}).view(), "\x01\x02\x03\0\0\0\x04"sv);
  EXPECT_EQ(Key(int16_t{-1}, int8_t{0}).view(), "\x7f\xff\x80"sv);
  EXPECT_EQ(Key("a\0b"sv, RawBytes{"\0"sv}).view(),
            "a\0\xff"
            "b\0\0\0"sv);
  EXPECT_EQ(Key(1.0F).view(), "\xbf\x80\0\0"sv);
}

TEST(Key, CopiesLongKeys) {
  const std::string text(300, 'x');
  Key key(1, text);
  const Key copy = key;
  key = Key(2);
  EXPECT_EQ(copy, Key(1, text));
  EXPECT_EQ(key.append(copy), Key(2, 1, text));
}

TEST(Key, DecodesNothingButExactlyItsParts) {
  const Key key(uint32_t{7}, "a\0b"sv);
  for (size_t size = 0; size < key.size(); ++size) {
    EXPECT_FALSE((decode_key<uint32_t, std::string>(key.view().substr(0, size)))) << size;
  }
  EXPECT_FALSE(decode_key<uint32_t>(key));
  EXPECT_FALSE(decode_key<std::string>("a\0\x01\0\0"sv));
}

TEST(KeyRange, APrefixHoldsExactlyTheKeysThatStartWithIt) {
  Random random(2);
  const auto holds = [](const Range& range, std::string_view key) {
    return range.from <= key && (range.to.empty() || key < range.to);
  };
  for (int i = 0; i < 50'000; ++i) {
    const auto number = edgy<uint16_t>(random);
    const auto other_number = edgy<uint16_t>(random);
    const std::string text = edgy_text(random);
    const std::string other_text = edgy_text(random);
    const Key key(other_number, other_text, edgy<uint8_t>(random));
    ASSERT_EQ(holds(KeyRange::prefix(number), key), number == other_number);
    ASSERT_EQ(holds(KeyRange::prefix(number, text), key),
              number == other_number && text == other_text);
    ASSERT_TRUE(holds(KeyRange::prefix(), key));
    ASSERT_TRUE(sole_partition_of({IndexKind::kBtree, Partitioning::kByPrefix, 2},
                                  KeyRange::prefix(number), 12));
  }
}

TEST(TypedArgs, DecodeOnlyAsWhatTheyAre) {
  struct Point {
    int32_t x;
    int32_t y;
  };
  const Point point{3, -4};
  const std::string name = "name";
  const TypedArgs encoded(INT64_MIN, name, point, true);
  const std::span<const std::string_view> args = encoded;
  EXPECT_EQ(args[0], "-9223372036854775808");

  const auto decoded = decode_args<int64_t, std::string_view, Point, bool>(args);
  ASSERT_TRUE(decoded);
  const auto [number, text, place, flag] = *decoded;
  EXPECT_EQ(std::tie(number, text, place.y, flag), std::tuple(INT64_MIN, "name"sv, -4, true));
  EXPECT_FALSE((decode_args<int32_t, std::string_view, Point, bool>(args)));
  EXPECT_FALSE((decode_args<int64_t, Point, Point, bool>(args)));
  EXPECT_FALSE((decode_args<int64_t, std::string_view>(args)));
  EXPECT_FALSE(decode_value<int>("12 "));
  EXPECT_FALSE(decode_value<int>(""));
}

}  // namespace
}  // namespace tactus
