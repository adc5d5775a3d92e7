#include "nest.hpp"

#include <algorithm>

#include "vectors.hpp"

namespace hpsgpu {

Nest::Nest(Operation operation) : weight_(operation.weight), variable_(operation.variable) {
    if (operation.kind == Kind::Pointwise && operation.add)
        operation.operands[ADDEND] = operation.operands[OUT];
    plane_.depth = operation.inner, plane_.other_depth = operation.other_inner;
    plane_.bound = operation.bound, plane_.count = operation.count, plane_.add = operation.add;
    plane_.addends = operation.has(ADDEND) + operation.has(ADDEND_FACTOR);
    plane_.addend_weight = operation.addend_weight;
    for (int f = 0; f < OPERANDS; ++f) {
        const Operand& operand = operation.operands[f];
        data_[f] = operand.data, plane_.inner[f] = operand.inner;
        is_scratch_[f] = operand.scratch >= 0;
        for (int item : {0, 1}) item_stride_[item][f] = is_scratch_[f] ? 0 : operand.stride[item];
    }
    outer_ = merged_axes(operation);
    if (operation.kind == Kind::Product) {
        arrange_product(operation);
    } else {
        if (operation.kind == Kind::Pointwise) {  // the sides across the last axis lie transposed
            const Index size = size_of(operation.operands[OUT].type);
            auto is_apart = [size](const Axis& axis) { return axis.stride[OUT] != size; };
            std::stable_partition(outer_.begin(), outer_.end(), is_apart);
        }
        if (!outer_.empty()) columns_ = take(outer_.size() - 1);
        if (!outer_.empty()) rows_ = take(outer_.size() - 1);
    }
    for (int f = 0; f < OPERANDS; ++f) {
        if (is_scratch_[f]) scratch_.add(f);
        if (item_stride_[0][f] || item_stride_[1][f]) moving_.add(f);
    }
    plane_.row = rows_.stride, plane_.column = columns_.stride;
    const Type type = operation.operands[FIRST].type;
    if (operation.kind == Kind::Pointwise) {
        routine_ = pointwise_routine(type, plane_);
    } else if (operation.kind == Kind::Gather || operation.kind == Kind::Scatter) {
        routine_ = indexed_routine(operation.kind, type);
    } else if (operation.kind == Kind::Reciprocal) {
        routine_ = reciprocal_routine(type);
    } else if (operation.kind == Kind::LeastSquares || operation.kind == Kind::Invert) {
        routine_ = elimination_routine(operation.kind, type);
    } else if (operation.kind != Kind::Product) {
        routine_ = reduction_routine(operation.kind, type);
    }
}

// Axes of length 1 are dropped, and neighbours that all operands run through as one are joined.
std::vector<Nest::Axis> Nest::merged_axes(const Operation& operation) {
    const bool is_indexed = operation.kind == Kind::Gather || operation.kind == Kind::Scatter;
    std::vector<Axis> axes;
    axes.reserve(operation.rank);
    for (int a = operation.rank - 1; a >= 0; --a) {
        const bool is_kept = is_indexed && a >= 2;  // the indices, and the row that each stands for
        if (operation.shape[a] == 1 && !is_kept) continue;
        Axis axis{a < 2 ? 1 : operation.shape[a], a < 2 ? a : -1, {}};
        bool joins = !axes.empty() && axes.back().item < 0 && !(is_indexed && axes.size() < 2);
        for (int f = 0; f < OPERANDS; ++f) {
            axis.stride[f] = operation.operands[f].stride[a];
            joins = joins && axis.stride[f] == axes.back().extent * axes.back().stride[f];
        }
        if (joins) {
            axes.back().extent *= axis.extent, axes.back().item = axis.item;
        } else {
            axes.push_back(axis);
        }
    }
    std::reverse(axes.begin(), axes.end());
    return axes;
}

// Along the columns, one argument must be contiguous and the other constant. The first of these
// must also be constant along the rows.
void Nest::arrange_product(const Operation& operation) {
    const Type type = operation.operands[OUT].type, matrix = operation.operands[SECOND].type;
    auto is_swapped = [&](const Axis& axis, int first) {
        return type == matrix && axis.stride[first] == size_of(type) && !axis.stride[first + 1];
    };
    auto merit = [&](const Axis& axis) -> Index {  // best where `out` is contiguous too
        const bool fits = is_swapped(axis, FIRST) ||
                          (axis.stride[SECOND] == size_of(matrix) && !axis.stride[FIRST]);
        return fits * axis.extent * (axis.stride[OUT] == size_of(type) ? 8 : 1);
    };
    auto worse = [&](const Axis& a, const Axis& b) { return merit(a) < merit(b); };
    auto best = std::max_element(outer_.rbegin(), outer_.rend(), worse);
    if (plane_.other_depth || plane_.addends) {  // only the last axis fits, unless it is 1 long
        const bool has_last = !outer_.empty() && outer_.back().stride[OUT] == size_of(type);
        best = has_last ? outer_.rbegin() : outer_.rend();
    }
    if (best != outer_.rend() && merit(*best)) {
        for (int first : {int(FIRST), int(OTHER_FIRST)}) {
            if (is_swapped(*best, first)) swap_arguments(first);
        }
        columns_ = take(outer_.rend() - best - 1);
    }
    auto length = [&](const Axis& axis) {
        const Index items = axis.item < 0 ? 1 : operation.shape[axis.item];
        return axis.stride[SECOND] || axis.stride[OTHER_SECOND] ? 0 : axis.extent * items;
    };
    auto shorter = [&](const Axis& a, const Axis& b) { return length(a) < length(b); };
    const auto longest = std::max_element(outer_.rbegin(), outer_.rend(), shorter);
    if (longest != outer_.rend() && length(*longest)) rows_ = take(outer_.rend() - longest - 1);
    routine_ = product_routine(type, matrix);
}

void Nest::swap_arguments(int first) {
    auto swap = [first](auto& each) { std::swap(each[first], each[first + 1]); };
    swap(data_), swap(plane_.inner), swap(is_scratch_), swap(item_stride_[0]),
        swap(item_stride_[1]);
    for (Axis& axis : outer_) swap(axis.stride);
}

Nest::Axis Nest::take(std::size_t axis) {
    const Axis taken = outer_[axis];
    outer_.erase(outer_.begin() + axis);
    return taken;
}

void Nest::run(const Block& block, char* workspace) const {
    Pointers at = data_;
    if (block.start[0] || block.start[1]) {
        for (int f : moving_)
            at[f] += block.start[0] * item_stride_[0][f] + block.start[1] * item_stride_[1][f];
    }
    for (int f : scratch_) at[f] = workspace + reinterpret_cast<Index>(data_[f]);
    const double weight = variable_ ? *variable_ : weight_;
    if (outer_.empty())
        return routine_(plane_, at, rows_.length(block), columns_.length(block), weight);
    loop(0, at, block, weight);
}

void Nest::loop(std::size_t axis, Pointers at, const Block& block, double weight) const {
    const Index rows = rows_.length(block), columns = columns_.length(block);
    for (Index left = outer_[axis].length(block); left > 0; --left) {
        if (axis + 1 < outer_.size()) {
            loop(axis + 1, at, block, weight);
        } else {
            routine_(plane_, at, rows, columns, weight);
        }
        if (left == 1) break;
        HPSGPU_UNROLL for (int f = 0; f < OPERANDS; ++f) at[f] += outer_[axis].stride[f];
    }
}

}  // namespace hpsgpu
