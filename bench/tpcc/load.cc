// The initial population, clause 4.3.3.1. A task has the same rows each time that it is loaded.

#include <numeric>
#include <vector>

#include "bench/tpcc/random.h"
#include "bench/tpcc/tasks.h"

namespace tactus::bench::tpcc {
namespace {

constexpr int64_t kFirstPayment = 1000;

enum class Stream : uint8_t { kItems, kWarehouse, kStock, kCustomers, kOrders, kOrderOwners };

Random random_for(Stream stream, const Part& part, uint32_t first) {
  return Random(uint64_t{part.warehouse} << 48 | uint64_t{part.district} << 40 |
                uint64_t{raw(stream)} << 32 | first);
}

template <size_t Size>
Text<Size> random_text(Random& random, size_t length, std::string_view alphabet) {
  Text<Size> text{};
  uint64_t bits = 0;
  for (size_t i = 0; i < length; ++i, bits >>= 8) {
    if (i % 8 == 0) bits = random.next();
    text[i] = alphabet[(bits & 0xff) * alphabet.size() >> 8];
  }
  return text;
}

constexpr std::string_view kAlphanumeric =
    "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

// An "a-string" of `shortest` to Size characters.
template <size_t Size>
Text<Size> a_string(Random& random, size_t shortest = Size) {
  return random_text<Size>(random, random.between(shortest, Size), kAlphanumeric);
}

template <size_t Size>
Text<Size> n_string(Random& random) {
  return random_text<Size>(random, Size, kAlphanumeric.substr(0, 10));
}

Address random_address(Random& random) {
  Address address{a_string<20>(random, 10), a_string<20>(random, 10), a_string<20>(random, 10),
                  random_text<2>(random, 2, kAlphanumeric.substr(10, 26)), n_string<9>(random)};
  std::fill(address.zip.begin() + 4, address.zip.end(), '1');
  return address;
}

// I_DATA and S_DATA.
Text<50> random_data(Random& random) {
  constexpr std::string_view kOriginal = "ORIGINAL";
  Text<50> data = a_string<50>(random, 26);
  if (random.below(10) == 0) {
    const size_t at = random.between(0, view_of(data).size() - kOriginal.size());
    std::ranges::copy(kOriginal, data.data() + at);
  }
  return data;
}

Warehouse random_site(Random& random) {
  return {uniform<uint16_t>(random, 0, 2000), a_string<10>(random, 6), random_address(random)};
}

CustomerProfile random_profile(Random& random, uint32_t name, Date date) {
  return {date,
          5'000'000,
          uniform<uint16_t>(random, 0, 5000),
          {random.below(10) == 0 ? 'B' : 'G', 'C'},
          last_name(name),
          a_string<16>(random, 8),
          {'O', 'E'},
          n_string<16>(random),
          random_address(random)};
}

// The customer of each loaded order of a district: a random permutation. Order 1 comes first.
std::vector<CustomerId> order_owners(const Part& part) {
  Random random = random_for(Stream::kOrderOwners, part, 0);
  std::vector<CustomerId> owners(kLoadedOrders);
  std::iota(owners.begin(), owners.end(), 1);
  for (size_t i = owners.size() - 1; i > 0; --i) std::swap(owners[i], owners[random.below(i + 1)]);
  return owners;
}

Part part_of(Args args, uint32_t highest_row) {
  const auto part = input_of<Part>(args);
  if (part.rows.checked_size() > 0 && (part.rows.first < 1 || part.rows.end > highest_row + 1)) {
    throw_bad_argument();
  }
  return part;
}

using Namesakes = std::vector<std::pair<Text<16>, CustomerId>>;  // With their first names.

void index_by_name(Context& txn, const Part& part, uint32_t name, Namesakes& namesakes) {
  std::ranges::sort(namesakes);
  std::string ids;
  for (const auto& [first, id] : namesakes) ids += bytes_of(id);
  txn.put(kCustomersByName,
          NameKey(part.warehouse, static_cast<DistrictId>(part.district), last_name(name)), ids);
}

}  // namespace

Outcome load_items(Context& txn, Args args) {
  const Part part = part_of(args, kItems);
  Random random = random_for(Stream::kItems, part, part.rows.first);
  for (ItemId item = part.rows.first; item < part.rows.end; ++item) {
    put_row(txn, pack_key(item),
            Item{uniform<uint32_t>(random, 1, 10'000), uniform<int32_t>(random, 100, 10'000),
                 a_string<24>(random, 14), random_data(random)});
  }
  return txn.commit();
}

Outcome load_warehouse(Context& txn, Args args) {
  const Part part = part_of(args, 0);
  Random random = random_for(Stream::kWarehouse, part, 0);
  OldestUndelivered oldest{};
  oldest.order.fill(kFirstUndelivered);
  put_row(txn, pack_key(part.warehouse), random_site(random));
  put_row(txn, pack_key(part.warehouse), WarehouseYtd{kFirstPayment * kCustomers * kDistricts});
  put_row(txn, pack_key(part.warehouse), oldest);
  for (DistrictId district = 1; district <= kDistricts; ++district) {
    const auto key = pack_key(part.warehouse, district);
    put_row(txn, key, District{random_site(random)});
    put_row(txn, key, DistrictYtd{kFirstPayment * kCustomers, kCustomers});
    put_row(txn, key, DistrictNextOrder{kLoadedOrders + 1});
  }
  return txn.commit();
}

Outcome load_stock(Context& txn, Args args) {
  const Part part = part_of(args, kItems);
  Random random = random_for(Stream::kStock, part, part.rows.first);
  for (ItemId item = part.rows.first; item < part.rows.end; ++item) {
    StockInfo info{random_data(random)};
    for (Text<24>& text : info.district_info) text = a_string<24>(random);
    put_row(txn, pack_key(part.warehouse, item), Stock{uniform<int32_t>(random, 10, 100)});
    put_row(txn, pack_key(part.warehouse, item), info);
  }
  return txn.commit();
}

Outcome load_customers(Context& txn, Args args) {
  const Part part = part_of(args, 0);
  const auto district = static_cast<DistrictId>(part.district);
  Random random = random_for(Stream::kCustomers, part, 0);
  std::vector<OrderId> order_of(kCustomers + 1);
  OrderId order = 0;
  for (const CustomerId owner : order_owners(part)) order_of[owner] = ++order;

  std::vector<Namesakes> by_name(kLastNames);
  for (CustomerId id = 1; id <= kCustomers; ++id) {
    const uint32_t name =
        id <= kLastNames ? id - 1U : random_last_name(random, kLastNameConstantAtLoad);
    const Customer customer{{-kFirstPayment, kFirstPayment, 1, 0},
                            order_of[id],
                            random_profile(random, name, part.date)};
    const auto key = pack_key(part.warehouse, district, id);
    put_row(txn, key, customer);
    put_row(txn, key, CustomerData{a_string<500>(random, 300)});
    put_row(
        txn, pack_key(part.warehouse, district, uint64_t{id}),
        History{part.date, kFirstPayment, part.warehouse, district, id, a_string<24>(random, 12)});
    by_name[name].emplace_back(customer.profile.first, id);
  }
  for (uint32_t name = 0; name < kLastNames; ++name) index_by_name(txn, part, name, by_name[name]);
  return txn.commit();
}

Outcome load_orders(Context& txn, Args args) {
  const Part part = part_of(args, kLoadedOrders);
  const auto district = static_cast<DistrictId>(part.district);
  Random random = random_for(Stream::kOrders, part, part.rows.first);
  const std::vector<CustomerId> owners = order_owners(part);
  for (OrderId id = part.rows.first; id < part.rows.end; ++id) {
    const bool delivered = id < kFirstUndelivered;
    const Order order{part.date, owners[id - 1],
                      delivered ? uniform<uint16_t>(random, 1, 10) : uint16_t{0},
                      uniform<uint16_t>(random, kMinLines, kMaxLines), 1};
    put_row(txn, pack_key(part.warehouse, district, id), order);
    if (!delivered) txn.put(kNewOrders, pack_key(part.warehouse, district, id), {});
    for (unsigned line = 1; line <= order.line_count; ++line) {
      put_row(txn, pack_key(part.warehouse, district, id, static_cast<uint8_t>(line)),
              OrderLine{delivered ? part.date : 0, uniform<ItemId>(random, 1, kItems),
                        delivered ? 0 : uniform<int32_t>(random, 1, 999'999), part.warehouse, 5,
                        a_string<24>(random)});
    }
  }
  return txn.commit();
}

}  // namespace tactus::bench::tpcc
