// The Kuskokwim 2023 model, with the same objective as templates/kuskokwim_2023.py. y is on the log scale.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
#include "observations.hpp"
  DATA_VECTOR(harvest);
  DATA_VECTOR(inriver_cv);
  PARAMETER_VECTOR(log_trun);
  PARAMETER_VECTOR(log_wesc);
  PARAMETER_VECTOR(log_aesc);
  PARAMETER_VECTOR(log_q);
  PARAMETER(log_cvw);
  PARAMETER(log_cva);
  PARAMETER(log_cvq);

  vector<Type> run = exp(log_trun), escapement = run - harvest, log_esc = log(escapement);
  vector<Type> squares(4), counts(4);
  squares.setZero();
  counts.setZero();
  for (int i = 0; i < y.size(); i++) {
    int t = year(i), j = column(i), k = kind(i);
    Type mean = k == 0   ? log_trun(t)
                : k == 1 ? log_esc(t) - log_wesc(j)
                : k == 2 ? log_esc(t) - log_aesc(j)
                         : log_trun(t) + log_q(j);
    Type error = y(i) - mean, square = w(i) * error * error;
    squares(k) += k == 0 ? square / log(1 + inriver_cv(t) * inriver_cv(t)) : square;
    counts(k) += w(i);
  }
  Type f = 0.5 * squares(0), log_cv[] = {log_cvw, log_cva, log_cvq};
  for (int k = 1; k < 4; k++) {
    Type variance = log(1 + exp(2 * log_cv[k - 1]));
    f += 0.5 * (counts(k) * log(variance) + squares(k) / variance);
  }
  ADREPORT(run);
  ADREPORT(escapement);
  return f;
}
