#include "tests/sim/workload/program.h"

#include <charconv>

#include "common/bytes.h"
#include "common/random.h"

namespace tactus::workload {
namespace {

constexpr size_t kListLength = 4;
constexpr size_t kNumbersPerStep = 5;

}  // namespace

std::string key_text(uint64_t number) {
  if (number == 0 || number >= kKeyEnd) return {};
  std::string text{static_cast<char>('a' + number / kKeysPerPrefix),
                   static_cast<char>('0' + number % kKeysPerPrefix)};
  if (number % 7 == 3) text.append(number % 90 + 10, '-');
  return text;
}

uint64_t key_number(std::string_view text) {
  if (text.size() < 2) return text.empty() ? 0 : kKeyEnd;
  const uint64_t number = uint64_t(text[0] - 'a') * kKeysPerPrefix + uint64_t(text[1] - '0');
  return key_text(number) == text ? number : kKeyEnd;
}

std::string to_text(std::span<const uint64_t> numbers) {
  std::string text = "[";
  for (const uint64_t number : numbers) {
    if (text.size() > 1) text += ' ';
    text += std::to_string(number);
  }
  return text + "]";
}

std::optional<Numbers> find_numbers(std::string_view text) {
  const size_t open = text.find('[');
  const size_t close = text.find(']', open);
  if (close == std::string_view::npos) return std::nullopt;
  Numbers numbers;
  const char* end = text.data() + close;
  for (const char* next = text.data() + open + 1; next < end; ++next) {
    const auto parsed = std::from_chars(next, end, numbers.emplace_back());
    if (parsed.ec != std::errc{}) return std::nullopt;
    next = parsed.ptr;
  }
  return numbers;
}

std::string encode(const Program& program) {
  Numbers numbers{program.id, program.leaves_receipt};
  for (const Step& step : program.steps) {
    numbers.insert(numbers.end(), {static_cast<uint64_t>(step.action), step.table, step.key,
                                   step.end, step.count});
  }
  return to_text(numbers);
}

std::optional<Program> decode_program(std::string_view text) {
  const std::optional<Numbers> numbers = find_numbers(text);
  if (!numbers || numbers->size() % kNumbersPerStep != 2) return std::nullopt;
  Program program{(*numbers)[0], (*numbers)[1] != 0};
  for (size_t index = 2; index < numbers->size(); index += kNumbersPerStep) {
    const uint64_t* step = &(*numbers)[index];
    if (step[1] >= kTables.size()) return std::nullopt;
    program.steps.push_back(
        {static_cast<Action>(step[0]), static_cast<unsigned>(step[1]), step[2], step[3], step[4]});
  }
  return program;
}

RowContent RowContent::appended(history::Token token) const {
  RowContent row{list, {token, token}};
  if (row.list.size() == kListLength) row.list.erase(row.list.begin());
  row.list.push_back(token);
  return row;
}

std::string encode(const RowContent& row, size_t filler_bytes) {
  Buffer bytes;
  bytes.put_fixed(row.marks);
  bytes.put_varint(row.list.size());
  uint64_t seed = filler_bytes;
  for (const history::Token token : row.list) {
    bytes.put_varint(token);
    seed = mix(seed) ^ token;
  }
  const size_t size = bytes.size() + filler_bytes;
  for (Random filler(seed); bytes.size() < size;) bytes.put_fixed(filler.next());
  return std::string(bytes.view().substr(0, size));
}

RowContent decode_row(std::optional<std::string_view> bytes) {
  RowContent row;
  if (!bytes) return row;
  Reader reader(*bytes);
  row.marks = reader.fixed<decltype(row.marks)>();
  row.list.resize(std::min<uint64_t>(reader.varint(), kListLength));
  for (history::Token& token : row.list) token = reader.varint();
  if (row.list.empty() || encode(row, reader.rest().size()) != *bytes) return {{history::kGarbage}};
  return row;
}

void put_row(Numbers& seen, const RowContent& row) {
  seen.push_back(row.list.size());
  if (row.list.empty()) return;
  seen.insert(seen.end(), row.list.begin(), row.list.end());
  seen.insert(seen.end(), row.marks.begin(), row.marks.end());
}

uint64_t NumberReader::take() {
  ok_ &= !rest_.empty();
  return ok_ ? std::exchange(rest_, rest_.subspan(1)).front() : 0;
}

RowContent NumberReader::take_row() {
  RowContent row;
  for (uint64_t count = take(); count > 0 && ok_; --count) row.list.push_back(take());
  if (!row.list.empty()) row.marks = {take(), take()};
  return row;
}

}  // namespace tactus::workload
