// The simulator's side of common/chaos.h.
#pragma once

#include <optional>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "common/chaos.h"
#include "tests/sim/shape.h"

namespace tactus::sim {

// One serves every process of a run.
class SeededChaos final : public Chaos {
 public:
  struct Moment {
    std::string_view state;
    const Process* process;  // That reached it; null for a client.
  };

  SeededChaos(World& world, const Shape& shape);

  bool strikes(Rarity rarity) override;
  bool models_rtm() const override { return shape_.models_rtm; }
  uint64_t limit(const char* name, uint64_t usual) override;
  void reach(const char* state) override;

  // How often each of state_points() has been reached.
  const std::vector<uint64_t>& counts() const { return counts_; }

  // Begins to watch a random few states, for a moment at which to inject a fault.
  void aim();
  bool has_moment() const { return moment_.has_value(); }
  // Stops watching, and returns the moment if one has come.
  std::optional<Moment> take_moment();

 private:
  template <typename Point>
  std::optional<size_t> index_of(const char* name, std::span<const Point> points);

  World& world_;
  const Shape& shape_;
  std::unordered_map<const char*, size_t> indexes_;  // By the literal's address, to save searches.
  std::vector<uint64_t> counts_;
  std::vector<bool> watched_;  // Empty while no fault is being aimed.
  std::optional<Moment> moment_;
};

}  // namespace tactus::sim
