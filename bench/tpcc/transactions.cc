#include "bench/tpcc/transactions.h"

#include <charconv>
#include <cstddef>
#include <utility>

#include "common/bytes.h"

namespace tactus::bench::tpcc {
namespace {

constexpr int64_t kRateUnit = 10'000;

void require_district(DistrictId district) {
  if (district < 1 || district > kDistricts) throw_bad_argument();
}

// Returns a row in place, which saves copying a wide row of text.
template <typename Row>
const Row& text_row(const Lookup& lookup) {
  static_assert(alignof(Row) == 1);
  if (!lookup.value || lookup.value->size() != sizeof(Row)) throw_bad_row(Row::kTable);
  return *reinterpret_cast<const Row*>(lookup.value->data());
}

// The output up to, and not including, one of its members.
template <typename Output>
std::string_view cut_at(const Output& output, const void* end) {
  return bytes_of(output).substr(0, static_cast<const char*>(end) - bytes_of(output).data());
}

bool is_original(const Text<50>& data) {
  return std::string_view(data.data(), data.size()).find("ORIGINAL") != std::string_view::npos;
}

// Of those who bear a last name, clause 2.5.2.2 takes the one at position n/2, rounded up.
CustomerId find_customer(Context& txn, const CustomerChoice& choice) {
  if (choice.id != 0) return choice.id;
  const auto ids =
      txn.get(kCustomersByName, NameKey(choice.warehouse, choice.district, choice.last_name));
  if (!ids || ids->size() < sizeof(CustomerId)) throw_bad_row(kCustomersByName);
  const size_t middle = (ids->size() / sizeof(CustomerId) - 1) / 2;
  return *unpack<CustomerId>(ids->substr(middle * sizeof(CustomerId), sizeof(CustomerId)));
}

std::span<const Entry> scan_lines(Context& txn, WarehouseId warehouse, DistrictId district,
                                  OrderId first, OrderId end) {
  const auto from = pack_key(warehouse, district, first);
  const auto to = pack_key(warehouse, district, end);
  const std::span<const Entry> lines = txn.scan(OrderLine::kTable, {from, to});
  if (lines.size() > size_t{end - first} * kMaxLines) throw_bad_row(OrderLine::kTable);
  return lines;
}

// Clause 2.4.2.2.
class NewOrder {
 public:
  NewOrder(Context& txn, const NewOrderInput& input)
      : txn_(txn), input_(input), rows_(txn, kRowsPerLine * input.line_count + 4) {}

  Outcome run() {
    const bool all_local = add_lines();
    const auto district_key = pack_key(input_.warehouse, input_.district);
    const size_t customer_at =
        rows_.add<Customer>(pack_key(input_.warehouse, input_.district, input_.customer));
    const size_t warehouse_at = rows_.add<Warehouse>(pack_key(input_.warehouse));
    const size_t district_at = rows_.add<District>(district_key);
    // With remote lines, fetch the other rows before the district's counter. Other orders would
    // advance the counter during the wait for another node, and this one would then conflict.
    if (!all_local) rows_.fetch();
    const size_t counter_at = rows_.add<DistrictNextOrder>(district_key);
    rows_.fetch();

    const OrderId order = output_.order = rows_.row<DistrictNextOrder>(counter_at).order;
    rows_.store(counter_at, DistrictNextOrder{order + 1});
    const auto order_key = pack_key(input_.warehouse, input_.district, order);
    insert_row(txn_, order_key,
               Order{input_.date, input_.customer, 0, input_.line_count, all_local});
    if (!txn_.insert(kNewOrders, order_key, {})) throw_bad_row(kNewOrders);
    const CustomerProfile profile = rows_.row<Customer>(customer_at).profile;
    txn_.update(Customer::kTable, rows_[customer_at].key, offsetof(Customer, newest_order),
                bytes_of(order));

    int64_t sum = 0;
    for (size_t line = 0; line < input_.line_count; ++line) {
      if (!rows_[kRowsPerLine * line].value) return Context::abort(kInvalidItem);
      sum += order_line(line);
    }

    output_.warehouse_tax = rows_.row<Warehouse>(warehouse_at).tax;
    output_.district_tax = rows_.row<District>(district_at).tax;
    output_.discount = profile.discount;
    output_.credit = profile.credit;
    output_.last_name = profile.last;
    output_.total = sum * (kRateUnit - profile.discount) *
                    (kRateUnit + output_.warehouse_tax + output_.district_tax) /
                    (kRateUnit * kRateUnit);
    return txn_.commit(cut_at(output_, output_.lines.data() + input_.line_count));
  }

 private:
  static constexpr size_t kRowsPerLine = 3;

  // Adds each line's rows to the batch. Returns whether the home warehouse supplies every line.
  bool add_lines() {
    bool all_local = true;
    for (const NewOrderInput::Line& line : std::span(input_.lines).first(input_.line_count)) {
      if (line.quantity < 1 || line.quantity > 10) throw_bad_argument();
      rows_.add<Item>(pack_key(line.item));
      rows_.add<Stock>(pack_key(line.supplier, line.item));
      rows_.add<StockInfo>(pack_key(line.supplier, line.item));
      all_local = all_local && line.supplier == input_.warehouse;
    }
    return all_local;
  }

  // An order may name an item twice; the second line then starts from what the first left.
  const Stock& take_stock(size_t line) {
    const NewOrderInput::Line& wanted = input_.lines[line];
    Stock& stock = stocks_[line] = rows_.row<Stock>(kRowsPerLine * line + 1);
    for (size_t earlier = 0; earlier < line; ++earlier) {
      const NewOrderInput::Line& other = input_.lines[earlier];
      if (other.item == wanted.item && other.supplier == wanted.supplier) stock = stocks_[earlier];
    }
    stock.quantity -= wanted.quantity;
    if (stock.quantity < 10) stock.quantity += 91;
    stock.ytd += wanted.quantity;
    ++stock.order_count;
    if (wanted.supplier != input_.warehouse) ++stock.remote_count;
    rows_.store(kRowsPerLine * line + 1, stock);
    return stock;
  }

  // Returns the line's amount.
  int32_t order_line(size_t line) {
    const NewOrderInput::Line& wanted = input_.lines[line];
    const auto item = rows_.row<Item>(kRowsPerLine * line);
    const auto& info = text_row<StockInfo>(rows_[kRowsPerLine * line + 2]);
    const Stock& stock = take_stock(line);
    const int32_t amount = wanted.quantity * item.price;
    insert_row(
        txn_,
        pack_key(input_.warehouse, input_.district, output_.order, static_cast<uint8_t>(line + 1)),
        OrderLine{0, wanted.item, amount, wanted.supplier, wanted.quantity,
                  info.district_info[input_.district - 1]});
    const bool brand = is_original(item.data) && is_original(info.data);
    output_.lines[line] = {item.name, item.price, amount, static_cast<int16_t>(stock.quantity),
                           static_cast<uint16_t>(brand ? 'B' : 'G')};
    return amount;
  }

  Context& txn_;
  const NewOrderInput& input_;
  Batch rows_;  // Item, Stock and StockInfo for each line, then the others.
  std::array<Stock, kMaxLines> stocks_;
  NewOrderOutput output_;
};

// Puts the payment's particulars in front of C_DATA, and returns the result.
CustomerData note_bad_credit(Context& txn, std::string_view key, CustomerId customer,
                             const PaymentInput& input) {
  const auto old = row_of<CustomerData>(txn.get(CustomerData::kTable, key));
  CustomerData noted;
  char* out = noted.data.data();
  char* const end = out + noted.data.size();
  for (const int32_t number :
       std::array<int32_t, 6>{customer, input.customer.district, input.customer.warehouse,
                              input.district, input.warehouse, input.amount}) {
    out = std::to_chars(out, end - 1, number).ptr;
    *out++ = ' ';
  }
  std::copy_n(old.data.begin(), end - out, out);
  put_row(txn, key, noted);
  return noted;
}

Text<24> history_data(const Warehouse& warehouse, const District& district) {
  Text<24> data{};
  char* out = write_raw(data.data(), view_of(warehouse.name));
  write_raw(write_raw(out, "    "), view_of(district.name));
  return data;
}

// Marks an order's lines as delivered, and returns their amount.
int64_t deliver_lines(Context& txn, const DeliveryInput& input, DistrictId district,
                      OrderId order) {
  int64_t amount = 0;
  for (const Entry& line : scan_lines(txn, input.warehouse, district, order, order + 1)) {
    amount += row_of<OrderLine>(line.value).amount;
    txn.update(OrderLine::kTable, line.key, offsetof(OrderLine, delivery_date),
               bytes_of(input.date));
  }
  return amount;
}

void store_account(Context& txn, std::string_view key, const CustomerAccount& account) {
  txn.update(Customer::kTable, key, offsetof(Customer, account), bytes_of(account));
}

// Holds the items of twenty orders.
class ItemSet {
 public:
  static constexpr size_t kOrders = 20;

  // Returns whether it is new.
  bool insert(ItemId item) {
    size_t slot = (item * 0x9e3779b1U) >> (32 - kSlotBits);
    while (slots_[slot] != 0 && slots_[slot] != item) slot = (slot + 1) % slots_.size();
    return std::exchange(slots_[slot], item) == 0;
  }

 private:
  static constexpr unsigned kSlotBits = 10;
  static_assert(kOrders * kMaxLines < size_t{1} << kSlotBits);

  std::array<ItemId, size_t{1} << kSlotBits> slots_{};
};

}  // namespace

Outcome new_order(Context& txn, Args args) {
  const auto input = input_of<NewOrderInput>(args);
  require_district(input.district);
  if (input.line_count < kMinLines || input.line_count > kMaxLines) throw_bad_argument();
  return NewOrder(txn, input).run();
}

// Clause 2.5.2.2.
Outcome payment(Context& txn, Args args) {
  const auto input = input_of<PaymentInput>(args);
  const CustomerChoice& choice = input.customer;
  const CustomerId id = find_customer(txn, choice);
  const auto customer_key = pack_key(choice.warehouse, choice.district, id);
  auto customer = row_of<Customer>(txn.get(Customer::kTable, customer_key));
  customer.account.balance -= input.amount;
  customer.account.ytd_payment += input.amount;
  ++customer.account.payment_count;
  store_account(txn, customer_key, customer.account);

  PaymentOutput output;
  const bool bad_credit = customer.profile.credit == Text<2>{'B', 'C'};
  if (bad_credit) {
    const CustomerData noted = note_bad_credit(txn, customer_key, id, input);
    std::copy_n(noted.data.begin(), output.data.size(), output.data.begin());
  }

  // The totals, which every payment changes, are read after any wait for a remote customer.
  const auto warehouse_key = pack_key(input.warehouse);
  const auto district_key = pack_key(input.warehouse, input.district);
  Lookup rows[] = {{Warehouse::kTable, warehouse_key},
                   {District::kTable, district_key},
                   {WarehouseYtd::kTable, warehouse_key},
                   {DistrictYtd::kTable, district_key}};
  txn.get_many(rows);
  const auto warehouse = row_of<Warehouse>(rows[0].value);
  const auto district = row_of<District>(rows[1].value);
  const auto totals = row_of<DistrictYtd>(rows[3].value);
  put_row(txn, warehouse_key, WarehouseYtd{row_of<WarehouseYtd>(rows[2].value).ytd + input.amount});
  put_row(txn, district_key, DistrictYtd{totals.ytd + input.amount, totals.payments + 1});
  insert_row(txn, pack_key(input.warehouse, input.district, totals.payments + 1),
             History{input.date, input.amount, choice.warehouse, choice.district, id,
                     history_data(warehouse, district)});

  output.balance = customer.account.balance;
  output.profile = customer.profile;
  output.customer = id;
  output.warehouse_address = warehouse.address;
  output.district_address = district.address;
  return txn.commit(cut_at(output, bad_credit ? output.data.end() : output.data.begin()));
}

// Clause 2.6.2.2.
Outcome order_status(Context& txn, Args args) {
  const auto choice = input_of<CustomerChoice>(args);
  const CustomerId id = find_customer(txn, choice);
  const auto customer =
      row_of<Customer>(txn.get(Customer::kTable, pack_key(choice.warehouse, choice.district, id)));
  const OrderId newest = customer.newest_order;
  const auto order =
      row_of<Order>(txn.get(Order::kTable, pack_key(choice.warehouse, choice.district, newest)));

  OrderStatusOutput output{customer.account.balance,
                           newest,
                           order.entry_date,
                           id,
                           order.carrier,
                           customer.profile.first,
                           customer.profile.middle,
                           customer.profile.last};
  OrderStatusOutput::Line* shown = output.lines.data();
  for (const Entry& entry :
       scan_lines(txn, choice.warehouse, choice.district, newest, newest + 1)) {
    const auto line = row_of<OrderLine>(entry.value);
    *shown++ = {line.delivery_date, line.item, line.amount, line.supplier, line.quantity};
  }
  return txn.commit(cut_at(output, shown));
}

// Clause 2.7.4.2, for all ten districts in one transaction.
Outcome delivery(Context& txn, Args args) {
  const auto input = input_of<DeliveryInput>(args);
  const auto warehouse_key = pack_key(input.warehouse);
  auto oldest = row_of<OldestUndelivered>(txn.get(OldestUndelivered::kTable, warehouse_key));
  Batch rows(txn, size_t{3} * kDistricts);
  for (DistrictId district = 1; district <= kDistricts; ++district) {
    const size_t order_at =
        rows.add<Order>(pack_key(input.warehouse, district, oldest.order[district - 1]));
    rows.add_borrowed(kNewOrders, rows[order_at].key);
  }
  rows.fetch();

  DeliveryOutput delivered{};
  std::array<int64_t, kDistricts> amounts{};  // Of the orders delivered, without gaps.
  const size_t first_customer = rows.size();
  for (DistrictId district = 1; district <= kDistricts; ++district) {
    const size_t order_at = size_t{2} * (district - 1);
    if (!rows[order_at + 1].value) continue;
    const OrderId id = delivered[district - 1] = oldest.order[district - 1]++;
    txn.erase(kNewOrders, rows[order_at].key);
    auto order = rows.row<Order>(order_at);
    order.carrier = input.carrier;
    rows.store(order_at, order);
    const size_t place = rows.add<Customer>(pack_key(input.warehouse, district, order.customer));
    amounts[place - first_customer] = deliver_lines(txn, input, district, id);
  }
  rows.fetch();

  for (size_t place = first_customer; place < rows.size(); ++place) {
    CustomerAccount account = rows.row<Customer>(place).account;
    account.balance += amounts[place - first_customer];
    ++account.delivery_count;
    store_account(txn, rows[place].key, account);
  }
  put_row(txn, warehouse_key, oldest);
  return txn.commit(bytes_of(delivered));
}

// Clause 2.8.2.2.
Outcome stock_level(Context& txn, Args args) {
  const auto input = input_of<StockLevelInput>(args);
  const OrderId next = row_of<DistrictNextOrder>(txn.get(DistrictNextOrder::kTable,
                                                         pack_key(input.warehouse, input.district)))
                           .order;
  const std::span<const Entry> lines =
      scan_lines(txn, input.warehouse, input.district, next - ItemSet::kOrders, next);

  Batch stocks(txn, lines.size());
  ItemSet seen;
  for (const Entry& line : lines) {
    const ItemId item = row_of<OrderLine>(line.value).item;
    if (seen.insert(item)) stocks.add<Stock>(pack_key(input.warehouse, item));
  }
  stocks.fetch();

  uint32_t low = 0;
  for (size_t place = 0; place < stocks.size(); ++place) {
    if (stocks.row<Stock>(place).quantity < input.threshold) ++low;
  }
  return txn.commit(bytes_of(low));
}

}  // namespace tactus::bench::tpcc
