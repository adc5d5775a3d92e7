// What Python sees. It is built once for each set of vector instructions; see `compiled.py`.
#include <nanobind/nanobind.h>

#include "calls.hpp"
#include "memory.hpp"
#include "reader.hpp"

namespace nb = nanobind;

namespace hpsgpu {
namespace {

class Program {
  public:
    explicit Program(nb::tuple steps) : steps_(steps), phases_(read_steps(steps)) {}

    void operator()() {
        if (!schedule_ || schedule_->threads() != thread_limit) {
            schedule_ = std::make_shared<Schedule>(phases_, thread_limit);
        }
        run(*std::shared_ptr(schedule_));  // it must outlive a call from another thread
    }

  private:
    nb::tuple steps_;  // they keep the arrays alive
    std::vector<Phase> phases_;
    std::shared_ptr<Schedule> schedule_;
};

void in_order(nb::list calls) {
    static const nb::handle program = nb::type<Program>();
    for (nb::handle call : calls) {
        if (call.type().is(program)) {
            (*nb::inst_ptr<Program>(call))();
        } else if (PyTuple_Check(call.ptr())) {
            call_directly(call);
        } else {
            call();
        }
    }
}

// `Largest` along some last axes, without a plan. None if the array does not suit.
nb::object largest(nb::handle values, int axes) {
    const auto rows = read_rows(values, axes);
    if (!rows) return nb::none();
    const Index size = size_of(rows->type);
    Plane plane;
    plane.count = SECOND, plane.depth = rows->length, plane.inner[FIRST] = size;
    plane.row[FIRST] = rows->length * size,
    plane.row[OUT] = is_complex(rows->type) ? size / 2 : size;
    reduction_routine(Kind::Largest, rows->type)(plane, {rows->to, rows->from}, rows->count, 1, 1);
    return rows->result;
}

// The name of the widest module that this processor can run.
const char* widest() {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return "portable";
    const bool is_wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl");
    return is_wide ? "avx512" : "avx2";
#else
    return "portable";
#endif
}

}  // namespace
}  // namespace hpsgpu

NB_MODULE(HPSGPU_MODULE, module) {
    using namespace hpsgpu;
    import_numpy();
    module.attr("SOURCES") = HPSGPU_SOURCES;
    nb::class_<Program>(module, "Program")
        .def(nb::init<nb::tuple>())
        .def("__call__", &Program::operator());
    module.def("scale", &scale, nb::arg("values").none(), nb::arg("weight"), nb::arg("out"));
    module.def("largest", &largest);
    module.def("in_order", &in_order);
    module.def("aligned_memory", &aligned_memory);
    module.def("use_memory", &use_memory);
    module.def("limit_threads", [](int threads) { thread_limit = threads < 1 ? 1 : threads; });
    module.def("widest", &widest);
}
