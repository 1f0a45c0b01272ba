// The C functions through which jaxnc calls one Stan model.
// Batches are rows of doubles. Nothing here may be called from two threads at once.

// This leaves out Stan's hook into TBB's threads, so that the library needs no TBB to load.
#define STAN_MATH_REV_CORE_INIT_CHAINABLESTACK_HPP
#undef STAN_THREADS
#include "model.hpp"

#include <stan/io/json/json_data.hpp>
#include <stan/services/util/create_rng.hpp>

#ifdef TBB_INTERFACE_NEW
// All that remains of TBB is the allocator of Stan's table of profiles.
void* tbb::detail::r1::allocate_memory(std::size_t size) { return ::operator new(size); }
void tbb::detail::r1::deallocate_memory(void* block) { ::operator delete(block); }
#endif

#define EXPORT extern "C" __attribute__((visibility("default")))

namespace {

using Row = Eigen::Map<Eigen::VectorXd>;
enum Task { VALUE, VALUE_WITHOUT_JACOBIAN, GRADIENT, CONSTRAIN, UNCONSTRAIN };
enum Outcome : char { FINE, REJECTED, BROKEN };
std::string text;

// The first template argument is false, so no constant is dropped.
void run(const stan_model& model, int task, Eigen::VectorXd in, Row out) {
  Eigen::VectorXd found;
  if (task == VALUE) {
    out[0] = model.template log_prob<false, true>(in);
  } else if (task == VALUE_WITHOUT_JACOBIAN) {
    out[0] = model.template log_prob<false, false>(in);
  } else if (task == GRADIENT) {
    auto density = [&](auto x) { return model.template log_prob<false, true>(x); };
    stan::math::gradient(density, in, out[0], found);
    out.tail(found.size()) = found;
  } else if (task == CONSTRAIN) {
    auto rng = stan::services::util::create_rng(0, 1);
    model.write_array(rng, in, found, false, false);
    out = found;
  } else {
    model.unconstrain_array(in, found, nullptr);
    out = found;
  }
}

}  // namespace

// The last message, or the last list of names.
EXPORT const char* jaxnc_text() { return text.c_str(); }

EXPORT stan_model* jaxnc_new(const char* json, unsigned seed) {
  stan::math::ChainableStack tape;
  try {
    std::istringstream stream(json);
    stan::json::json_data data(stream);
    return new stan_model(data, seed);
  } catch (const std::exception& error) {
    text = error.what();
    return nullptr;
  }
}

EXPORT void jaxnc_delete(stan_model* model) { delete model; }

EXPORT void jaxnc_names(const stan_model* model, bool constrained) {
  std::vector<std::string> names;
  if (constrained) {
    model->constrained_param_names(names, false, false);
  } else {
    model->unconstrained_param_names(names, false, false);
  }
  text.clear();
  for (const auto& name : names) text += name + " ";
}

// Stan throws a domain error where a point has no density, and others where the program is wrong.
EXPORT void jaxnc_map(const stan_model* model, int task, int count, int width_in, double* in,
                      int width_out, double* out, char* outcomes) {
  stan::math::ChainableStack tape;  // That hook would have made it.
  for (long row = 0; row < count; ++row) {
    try {
      run(*model, task, Row(in + row * width_in, width_in), Row(out + row * width_out, width_out));
    } catch (const std::domain_error& error) {
      text = error.what();
      outcomes[row] = REJECTED;
    } catch (const std::exception& error) {
      text = error.what();
      outcomes[row] = BROKEN;
      return;
    }
  }
}
