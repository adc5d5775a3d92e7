// An operation that is ready to run on a block of its items.
#pragma once

#include "operation.hpp"

namespace hpsgpu {

// Some items: a range along each of the first two axes.
struct Block {
    std::array<Index, 2> start, count;
};

class Nest {
  public:
    // Its shape has the items of the largest block. A scratch operand's `data` is an offset into
    // the workspace that `run` gets.
    explicit Nest(Operation operation);

    void run(const Block& block, char* workspace) const;

  private:
    struct Axis {
        Index extent = 1;
        int item = -1;  // the axis of items whose count multiplies the extent, if any
        std::array<Index, OPERANDS> stride{};

        Index length(const Block& block) const {
            return item < 0 ? extent : extent * block.count[item];
        }
    };

    // Some of the operands.
    struct Roles {
        std::array<char, OPERANDS> roles;
        int count = 0;

        void add(int role) { roles[count++] = char(role); }
        const char* begin() const { return roles.data(); }
        const char* end() const { return begin() + count; }
    };

    static std::vector<Axis> merged_axes(const Operation& operation);
    void arrange_product(const Operation& operation);
    void swap_arguments(int first);
    Axis take(std::size_t axis);
    void loop(std::size_t axis, Pointers at, const Block& block, double weight) const;

    Routine routine_;
    Plane plane_;
    Axis rows_, columns_;
    std::vector<Axis> outer_;
    Pointers data_{};
    std::array<std::array<Index, OPERANDS>, 2> item_stride_{};  // 0 for scratch
    std::array<bool, OPERANDS> is_scratch_{};
    Roles moving_, scratch_;
    double weight_;
    const double* variable_;
};

}  // namespace hpsgpu
