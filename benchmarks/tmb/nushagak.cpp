// The Nushagak model, with the same objective as templates/nushagak.py at its default weights.
// y is on the log scale, and `variance` is each observation's log(1 + CV^2).
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
#include "observations.hpp"
  DATA_VECTOR(variance);
  PARAMETER_VECTOR(log_trun);
  PARAMETER_VECTOR(log_bd);
  PARAMETER_VECTOR(rbd);
  PARAMETER_VECTOR(log_escs);
  PARAMETER_VECTOR(rescs);
  PARAMETER_VECTOR(log_fl);
  PARAMETER_VECTOR(log_fu);
  PARAMETER_VECTOR(rinr);

  vector<Type> log_inriver = log_trun - log_fl, log_esc = log_inriver - log_fu;
  Type f = 0;
  for (int i = 0; i < y.size(); i++) {
    int t = year(i), j = column(i), k = kind(i);
    if (k == 3) {
      Type mean = j == 0 ? log_trun(t) + log(1 - exp(-log_fl(t))) : log_inriver(t) + log(1 - exp(-log_fu(t)));
      f += 0.5 * w(i) * (y(i) - mean) * (y(i) - mean) / variance(i);
    } else {
      Type mean = k == 0 ? log_inriver(t) : k == 1 ? log_inriver(t) - log_bd(j) : log_esc(t) - log_escs(j);
      Type extra = k == 0 ? rinr(j) : k == 1 ? rbd(j) : rescs(j), total = variance(i) + extra * extra;
      f += 0.5 * w(i) * (log(total) + (y(i) - mean) * (y(i) - mean) / total);
    }
  }
  vector<Type> run = exp(log_trun), escapement = exp(log_esc);
  ADREPORT(run);
  ADREPORT(escapement);
  return f;
}
