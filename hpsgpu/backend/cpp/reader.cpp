#include "reader.hpp"

#include <algorithm>
#include <cstring>
#include <utility>

#include "fusion.hpp"
#include "schedule.hpp"
#include "view.hpp"

namespace hpsgpu {
namespace {

// The fields of a record, by position.
class Record {
  public:
    explicit Record(nb::handle given) : tuple_(nb::cast<nb::tuple>(given)) {}

    nb::handle operator[](Index field) const {
        require(field < Index(tuple_.size()), "A kernel lacks a field.");
        return PyTuple_GET_ITEM(tuple_.ptr(), field);
    }

    bool is(const char* name) const { return !std::strcmp(Py_TYPE(tuple_.ptr())->tp_name, name); }

  private:
    nb::tuple tuple_;
};

Operation shaped_like(Kind kind, const View& array) {
    require(2 <= array.rank() && array.rank() <= RANK, "A kernel's result has 2 to 8 axes.");
    Operation operation;
    operation.kind = kind, operation.rank = array.rank();
    for (int a = 0; a < operation.rank; ++a) operation.shape[a] = array.extent(a - operation.rank);
    return operation;
}

void require_result(const View& out, Type type) {
    require(out.has(NPY_ARRAY_WRITEABLE), "A kernel's result is read-only.");
    require(out.type() == type && type != Type::Int64, "A kernel's types differ.");
}

void read_matrix(Operation& operation, const View& values, const View& matrix, int axis) {
    require(2 - operation.rank <= axis && axis < 0, "A matrix acts on an axis within the items.");
    require(matrix.rank() <= 4 && matrix.extent(-1) == operation.shape[operation.rank + axis] &&
                matrix.extent(-2) == values.extent(axis),
            "A matrix does not fit its axis.");
    const Type single = is_complex(values.type()) ? Type::Complex64 : Type::Float32;
    require(matrix.type() == values.type() || matrix.type() == single, "A kernel's types differ.");
    operation.kind = Kind::Product, operation.inner = matrix.extent(-2);
    Operand &first = operation.operands[FIRST], &second = operation.operands[SECOND];
    first = values.over(operation, axis), first.inner = values.stride(axis);
    second = matrix.operand(), second.inner = matrix.stride(-2);
    for (int item : {0, 1}) second.stride[item] = matrix.stride(item - 4, operation.shape[item]);
    second.stride[operation.rank + axis] = matrix.stride(-1);
}

const double* read_variable(nb::handle given) {
    const View variable(given);
    require(variable.type() == Type::Float64 && variable.rank() == 0, "A variable is one float64.");
    return reinterpret_cast<const double*>(variable.data());
}

Operation read_term(const Record& term, const View& out) {
    const View values(term[0]);
    require_result(out, values.type());
    Operation operation = shaped_like(Kind::Pointwise, out);
    operation.operands[OUT] = out.over(operation);
    if (PyArray_Check(term[1].ptr())) {
        operation.variable = read_variable(term[1]);
    } else {
        operation.weight = nb::cast<double>(term[1]);
    }
    operation.count = FACTORS;
    for (nb::handle given : term[2]) {
        require(operation.count < FUSED, "A term has at most three factors.");
        require(View(given).type() == out.type(), "A kernel's types differ.");
        operation.operands[operation.count++] = View(given).over(operation);
    }
    if (term[3].is_none()) {
        operation.operands[FIRST] = values.over(operation);
    } else {
        read_matrix(operation, values, View(term[3]), nb::cast<int>(term[4]));
    }
    return operation;
}

// A gather or a scatter. The `listed` array has a row for each index, which `table` is looked up
// by.
Operation read_indexed(Kind kind, const View& table, const View& index, const View& listed) {
    Operation operation = shaped_like(kind, listed);
    const bool gathers = kind == Kind::Gather;
    require_result(gathers ? listed : table, gathers ? table.type() : listed.type());
    require(listed.rank() == 4 && index.rank() <= 3 + gathers && index.type() == Type::Int64 &&
                table.extent(-1) == listed.extent(-1),
            "An index does not fit its arrays.");
    for (const View& each : {table, listed}) {
        require(each.extent(-1) == 1 || each.stride(-1) == size_of(each.type()),
                "Rows are strided.");
    }
    Operand &looked_up = operation.operands[gathers ? FIRST : OUT],
            &indices = operation.operands[SECOND];
    operation.operands[gathers ? OUT : FIRST] = listed.over(operation);
    looked_up = table.over(operation, -2), looked_up.inner = table.stride(-2);
    indices = index.operand(), indices.inner = index.stride(-4);
    for (int a = 0; a < 3; ++a) indices.stride[a] = index.stride(a - 3, operation.shape[a]);
    operation.inner = index.extent(-4), operation.bound = table.extent(-2),
    operation.count = FACTORS;
    return operation;
}

Operation read_reduction(Kind kind, const View& values, nb::handle factor, const View& out) {
    const Type type = values.type(), real = size_of(type) == 16 ? Type::Float64 : Type::Float32;
    require_result(out, kind == Kind::Largest && is_complex(type) ? real : type);
    Operation operation = shaped_like(kind, out);
    operation.operands[OUT] = out.over(operation);
    operation.inner = values.extent(-1), operation.count = FIRST;
    auto add = [&](const View& argument) {
        require(argument.type() == type, "A kernel's types differ.");
        Operand& operand = operation.operands[operation.count++] = argument.over(operation, 0, 1);
        operand.inner = argument.stride(-1, operation.inner);
    };
    add(values);
    if (!factor.is_none()) add(View(factor));
    return operation;
}

Operation read_reciprocal(const View& values, const View& out, double least) {
    require_result(out, values.type());
    require(!is_complex(out.type()), "A reciprocal is real.");
    Operation operation = shaped_like(Kind::Reciprocal, out);
    operation.operands[OUT] = out.over(operation),
    operation.operands[FIRST] = values.over(operation);
    operation.count = SECOND, operation.weight = least;
    return operation;
}

// Square matrices of `operation.inner` contiguous rows, one for each item.
Operand read_matrices(const Operation& operation, const View& matrices) {
    const Index n = operation.inner;
    const Index most = operation.kind == Kind::Invert ? LARGEST_MATRIX : LARGEST_FIT;
    require(n <= most && matrices.extent(-1) == n && matrices.extent(-2) == n &&
                (n == 1 || matrices.stride(-1) == size_of(matrices.type())),
            "A matrix is not small and square.");
    Operand operand = matrices.over(operation, 0, 2);
    operand.inner = matrices.stride(-2);
    return operand;
}

Operation read_inversion(const View& matrices, const View& out) {
    require_result(out, matrices.type());
    Operation operation{Kind::Invert, 2, {out.extent(-4), out.extent(-3)}, out.extent(-1)};
    operation.operands[OUT] = read_matrices(operation, out);
    operation.operands[FIRST] = read_matrices(operation, matrices), operation.count = SECOND;
    return operation;
}

Operation read_fit(const View& gram, const View& products, const View& out, double ridge) {
    require_result(out, gram.type());
    require(!is_complex(out.type()) && products.type() == out.type(), "A kernel's types differ.");
    Operation operation{Kind::LeastSquares, 2, {1, 1}, out.extent(-1)};
    operation.operands[FIRST] = read_matrices(operation, gram);
    for (auto [role, vector] : {std::pair{OUT, out}, {SECOND, products}}) {
        operation.operands[role] = vector.over(operation, 0, 1);
        operation.operands[role].inner = vector.stride(-1, operation.inner);
    }
    operation.count = FACTORS, operation.weight = ridge;
    return operation;
}

void add_operation(Chain& chain, Operation operation) {
    if (!operation.size()) return;
    const auto& items = (chain.operations.empty() ? operation : chain.operations[0]).shape;
    require(operation.shape[0] == items[0] && operation.shape[1] == items[1],
            "A chain's items differ.");
    chain.operations.push_back(operation);
}

// Have the operations from `first` on know their views of this scratch array.
void mark_scratch(Chain& chain, std::size_t first, const View& array) {
    const Operation whole = shaped_like(Kind::Pointwise, array);
    const Operand all = array.over(whole);
    const Index bytes = whole.size(2) * size_of(array.type());
    require(array.has(NPY_ARRAY_C_CONTIGUOUS), "A scratch array is contiguous.");
    for (std::size_t n = first; n < chain.operations.size(); ++n) {
        for (Operand& operand : chain.operations[n].operands) {
            if (operand.high <= all.low || all.high <= operand.low) continue;
            const auto& items = chain.operations[n].shape;
            const Index last = (items[0] - 1) * all.stride[0] + (items[1] - 1) * all.stride[1];
            require(items[0] == whole.shape[0] && items[1] == whole.shape[1] &&
                        operand.stride[0] == all.stride[0] && operand.stride[1] == all.stride[1] &&
                        operand.high - last <= all.low + bytes,
                    "A view of scratch has other items.");
            operand.scratch = chain.scratch.size();
        }
    }
    chain.scratch.push_back({array.data(), bytes});
}

// Make a loop of the operations from `first` on. If it `is_lazy`, the `times` are its flags.
void mark_loop(Chain& chain, std::size_t first, const View& times, bool is_lazy) {
    require(times.type() == Type::Int64 && times.rank() <= 1, "A repeat's times are integers.");
    if (first == chain.operations.size()) return;
    const Index items = chain.operations[first].shape[1], apart = times.stride(-1, items);
    Chain::Loop& loop = chain.loops.emplace_back(Chain::Loop{first, chain.operations.size(), {1}});
    if (is_lazy) {
        require(times.extent(-1) == items && times.has(NPY_ARRAY_C_CONTIGUOUS | NPY_ARRAY_ALIGNED),
                "Each item has a flag, and they are contiguous.");
        loop.is_due = reinterpret_cast<const Index*>(times.data());
        return;
    }
    loop.times.resize(times.extent(-1));
    for (Index n = 0; n < times.extent(-1); ++n)
        std::memcpy(&loop.times[n], times.data() + n * apart, sizeof(Index));
}

void read_into(Chain& chain, nb::handle given) {
    const Record step(given);
    const std::size_t first = chain.operations.size(), loops = chain.loops.size();
    const bool is_chain = step.is("Chain") || step.is("Indirect");
    const bool is_loop = step.is("Repeat") || step.is("Lazy");
    if (step.is("Sum")) {
        bool add = nb::cast<bool>(step[2]);
        for (nb::handle term : step[0]) {
            Operation operation = read_term(Record(term), View(step[1]));
            operation.add = std::exchange(add, true);
            if (chain.operations.size() == first || !fuse(chain.operations.back(), operation))
                add_operation(chain, operation);
        }
    } else if (step.is("Gather")) {
        add_operation(chain,
                      read_indexed(Kind::Gather, View(step[0]), View(step[1]), View(step[2])));
    } else if (step.is("Scatter")) {
        Operation operation =
            read_indexed(Kind::Scatter, View(step[2]), View(step[1]), View(step[0]));
        operation.add = nb::cast<bool>(step[3]);
        add_operation(chain, operation);
    } else if (step.is("Largest") || step.is("Total")) {
        const Kind kind = step.is("Total") ? Kind::Total : Kind::Largest;
        add_operation(chain, read_reduction(kind, View(step[0]), step[2], View(step[1])));
    } else if (step.is("Reciprocal")) {
        add_operation(chain,
                      read_reciprocal(View(step[0]), View(step[1]), nb::cast<double>(step[2])));
    } else if (step.is("LeastSquares")) {
        add_operation(chain, read_fit(View(step[0]), View(step[1]), View(step[2]),
                                      nb::cast<double>(step[3])));
    } else if (step.is("Invert")) {
        add_operation(chain, read_inversion(View(step[0]), View(step[1])));
    } else {
        require(is_chain || is_loop || step.is("Together"), "It is no kernel.");
        for (nb::handle each : step[0]) read_into(chain, each);
    }
    if (is_chain) {
        for (nb::handle array : step[1]) mark_scratch(chain, first, View(array));
    } else if (is_loop) {
        require(chain.loops.size() == loops, "Repeats do not nest.");
        mark_loop(chain, first, View(step[1]), step.is("Lazy"));
    }
}

}  // namespace

void import_numpy() {
    if (PyArray_ImportNumPyAPI() < 0) throw nb::python_error();
}

std::vector<Phase> read_steps(nb::handle steps) {
    std::vector<Phase> phases;
    auto read = [](nb::handle step) {
        Chain chain;
        read_into(chain, step);
        return chain;
    };
    for (nb::handle given : steps) {
        const Record step(given);
        if (!step.is("Together")) {
            append(phases, read(given));
            continue;
        }
        Phase phase;
        for (nb::handle each : step[0]) {
            if (Chain chain = read(each); !chain.operations.empty())
                phase.push_back(std::move(chain));
        }
        if (!phase.empty()) phases.push_back(std::move(phase));
    }
    return phases;
}

double read_weight(nb::handle weight) {
    return PyArray_Check(weight.ptr()) ? *read_variable(weight) : nb::cast<double>(weight);
}

std::optional<Scaling> read_scaling(nb::handle values, nb::handle out) {
    if (!PyArray_CheckExact(values.ptr()) || !PyArray_CheckExact(out.ptr())) return {};
    auto *from = reinterpret_cast<PyArrayObject*>(values.ptr()),
         *to = reinterpret_cast<PyArrayObject*>(out.ptr());
    const auto type = type_of(to);
    if (!type || type == Type::Int64 || type_of(from) != type || !PyArray_SAMESHAPE(from, to) ||
        !PyArray_IS_C_CONTIGUOUS(from) || !PyArray_ISCARRAY(to)) {
        return {};
    }
    return Scaling{PyArray_BYTES(from), PyArray_BYTES(to), *type, PyArray_SIZE(to)};
}

std::optional<Rows> read_rows(nb::handle values, int axes) {
    if (!PyArray_CheckExact(values.ptr())) return {};
    auto* from = reinterpret_cast<PyArrayObject*>(values.ptr());
    const auto type = type_of(from);
    const int kept = PyArray_NDIM(from) - axes;
    if (!type || type == Type::Int64 || !PyArray_IS_C_CONTIGUOUS(from) || !PyArray_SIZE(from) ||
        kept < 0 || axes < 0) {
        return {};
    }
    const int real = type == Type::Float32 || type == Type::Complex64 ? NPY_FLOAT : NPY_DOUBLE;
    const nb::object result = nb::steal(PyArray_SimpleNew(kept, PyArray_DIMS(from), real));
    if (!result) throw nb::python_error();
    auto* to = reinterpret_cast<PyArrayObject*>(result.ptr());
    const Index count = PyArray_SIZE(to);
    return Rows{
        PyArray_BYTES(from), PyArray_BYTES(to), *type, count, PyArray_SIZE(from) / count, result};
}

}  // namespace hpsgpu
