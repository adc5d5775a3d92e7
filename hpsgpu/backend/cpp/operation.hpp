// One loop nest over strided arrays. Every kernel is made of these.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

namespace hpsgpu {

using Index = std::ptrdiff_t;

constexpr int RANK = 8;  // the most axes of a result; the first two count its items

// The result, two arguments and up to three factors; and then those of terms that are fused with
// it.
enum Role { OUT, FIRST, SECOND, FACTORS, FUSED = FACTORS + 3 };
enum FusedRole { OTHER_FIRST = FUSED, OTHER_SECOND, ADDEND, ADDEND_FACTOR };
constexpr int OPERANDS = ADDEND_FACTOR + 1;

enum class Kind {
    Pointwise,
    Product,
    Gather,
    Scatter,
    Largest,
    Total,
    Reciprocal,
    LeastSquares,
    Invert
};
enum class Type { Float32, Float64, Complex64, Complex128, Int64 };

constexpr Index size_of(Type type) {
    return type == Type::Float32 ? 4 : type == Type::Complex128 ? 16 : 8;
}

constexpr bool is_complex(Type type) { return type == Type::Complex64 || type == Type::Complex128; }

// An array as a loop nest sees it. Strides are in bytes, and 0 where it is broadcast.
struct Operand {
    char* data = nullptr;
    Type type = Type::Float64;
    std::array<Index, RANK> stride{};
    Index inner = 0;      // its stride along the index that is summed over, or looked up
    char* low = nullptr;  // all of its memory lies between these two
    char* high = nullptr;
    int scratch = -1;  // the number of the scratch array that it is a view of
};

// For each index below `shape`, and with k below `inner`:
//
//   Pointwise  out (+)= weight * factors * first
//   Product    out (+)= weight * factors * sum_k first[k] * second[k]
//   Gather     out   = sum_k first[second[k]]     for the indices from 0 up to `bound`
//   Scatter    out[second] (+)= first             likewise
//   Largest    out   = max_k |first[k] * second[k]|
//   Total      out   = sum_k first[k] * second[k]
//   Reciprocal out   = 1 / first                  unless |first| < weight
//
// After `fuse`, a product's sum may go on over two other arguments, and the first two kinds may end
// in `+ addend_weight * addend * addend_factor`.
//
// `LeastSquares` and `Invert` have a matrix of `inner` rows for each index. Its rows are
// `Operand::inner` apart, and contiguous.
struct Operation {
    Kind kind = Kind::Pointwise;
    int rank = 0;
    std::array<Index, RANK> shape{};
    Index inner = 1, other_inner = 0;
    Index bound = 0;
    std::array<Operand, OPERANDS> operands{};
    int count = 0;  // of operands up to the last factor, some of which may be absent
    double weight = 1, addend_weight = 1;
    const double* variable = nullptr;  // read in place of `weight`
    bool add = false;

    bool has(int role) const { return operands[role].high; }

    Index size(int from = 0) const {
        Index found = 1;
        for (int axis = from; axis < rank; ++axis) found *= shape[axis];
        return found;
    }
};

// Operations in order, in which an item reads only what the same item has written.
struct Chain {
    struct Loop {
        std::size_t begin, end;
        std::vector<Index> times;       // for each item along the second axis, or one for all
        const Index* is_due = nullptr;  // if given, it takes their place, and is read at each run
    };
    struct Scratch {
        char* data;
        Index bytes;  // of one item
    };
    std::vector<Operation> operations;
    std::vector<Loop> loops;  // stretches of them that are repeated, in order and apart
    std::vector<Scratch> scratch;
};

// Chains that do not depend on one another.
using Phase = std::vector<Chain>;

// The two innermost loops of an operation, which is what the vector code gets.
struct Plane {
    std::array<Index, OPERANDS> row{}, column{}, inner{};  // strides
    Index depth = 1, other_depth = 0, bound = 0;
    int count = 0, addends = 0;  // the second is 2 if the addend has a factor
    double addend_weight = 1;
    bool add = false;
};

using Pointers = std::array<char*, OPERANDS>;
using Routine = void (*)(const Plane&, const Pointers&, Index rows, Index columns, double weight);

// The code for a plane of each kind. That of a product takes `second` along the columns.
Routine product_routine(Type type, Type second);
Routine pointwise_routine(Type type, const Plane& plane);
Routine indexed_routine(Kind kind, Type type);
Routine reduction_routine(Kind kind, Type type);
Routine reciprocal_routine(Type type);
Routine elimination_routine(Kind kind, Type type);

// The most rows that `Invert` and `LeastSquares` take.
constexpr Index LARGEST_MATRIX = 256, LARGEST_FIT = 32;

}  // namespace hpsgpu
