// The commands that messages ask an operator to run, whole and ready to paste.
#pragma once

#include <string>

#include "common/ids.h"

namespace tactus::coordination {

class Advice {
 public:
  Advice() = default;

  // For the cluster whose settings are in the file `config`. If `tactus up` made its folder, the
  // commands name that.
  explicit Advice(const std::string& config);

  // Each is "run 'tactus ...'".
  std::string recover(bool accept_loss = false) const;
  std::string accept_loss_of(NodeId node) const;

 private:
  std::string config_ = "FILE";
  std::string dir_;
};

}  // namespace tactus::coordination
