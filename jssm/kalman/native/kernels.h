// The kernels, by the names that calls.py asks for.
#pragma once

#include <string_view>

#include "results/discretisation.h"
#include "results/filter_gradient.h"
#include "results/final_state.h"
#include "results/hamilton.h"
#include "results/likelihood.h"
#include "results/likelihood_sums.h"
#include "results/linear.h"
#include "results/schur.h"
#include "results/smoother_gradient.h"
#include "results/smoothing.h"
#include "results/stationary.h"
#include "results/stationary_filter.h"

namespace jssm {

template <class V>
using Kernel = void (*)(Group<V>&);

// Runs a kernel on lanes that carry tangents. Unless kPaired, its arguments bring none.
template <class V, Kernel<Dual<V>> kKernel, bool kPaired = true>
void with_tangents(Group<V>& group) {
  Group<Dual<V>> dual(group, kPaired);
  kKernel(dual);
}

template <class V>
Kernel<V> kernel_named(std::string_view name) {
  if (name == "likelihood") return likelihood<With::kNothing, V>;
  if (name == "likelihood_score") return likelihood<With::kScore, V>;
  if (name == "likelihood_sums") return likelihood_sums<V>;
  if (name == "schur") return schur<false, V>;
  if (name == "schur_score") return schur<true, V>;
  if (name == "stationary_filter") return stationary_filter<false, V>;
  if (name == "stationary_filter_score") return stationary_filter<true, V>;
  if (name == "hamilton") return hamilton<false, V>;
  if (name == "hamilton_score") return hamilton<true, V>;
  if (name == "final_state") return final_state<V>;
  if (name == "filter") return filter<V>;
  if (name == "smooth_states") return smooth_states<V>;
  if (name == "noise_scores") return noise_scores<V>;
  if (name == "stationary_sum") return stationary_sum<V>;
  if (name == "solve") return solve<V>;
  if (name == "whiten") return whiten<V>;
  if (name == "autoregress") return autoregress<V>;
  if (name == "discretise") return discretise<V>;
  if (name == "discretise_gradient") return discretise_gradient<V>;
  if (name == "filter_gradient") return filter_gradient<V>;
  if (name == "smoother_gradient") return with_tangents<V, smoother_gradient<V>, false>;
  if (name == "likelihood_tangent") return with_tangents<V, likelihood<With::kNothing, Dual<V>>>;
  if (name == "likelihood_score_tangent")
    return with_tangents<V, likelihood<With::kScore, Dual<V>>>;
  if (name == "schur_tangent") return with_tangents<V, schur<false, Dual<V>>>;
  if (name == "schur_score_tangent") return with_tangents<V, schur<true, Dual<V>>>;
  if (name == "stationary_filter_score_tangent")
    return with_tangents<V, stationary_filter<true, Dual<V>>>;
  if (name == "hamilton_score_tangent") return with_tangents<V, hamilton<true, Dual<V>>>;
  if (name == "discretise_tangent") return with_tangents<V, discretise<Dual<V>>>;
  if (name == "filter_tangent") return with_tangents<V, filter<Dual<V>>>;
  if (name == "smooth_states_tangent") return with_tangents<V, smooth_states<Dual<V>>>;
  throw std::invalid_argument("there is no kernel of that name");
}

}  // namespace jssm
