// The Kuskokwim 2014 model, with the same objective as templates/kuskokwim_2014.py.
// Effort (kinds 3 to 5) is on the log scale.
#include <TMB.hpp>

template <class Type>
Type objective_function<Type>::operator()() {
#include "observations.hpp"
  DATA_VECTOR(harvest);
  DATA_VECTOR(inriver_sd);
  DATA_MATRIX(needed);
  DATA_MATRIX(held);
  PARAMETER_VECTOR(log_trun);
  PARAMETER_VECTOR(log_wesc);
  PARAMETER_VECTOR(log_aesc);
  PARAMETER_VECTOR(log_q);
  PARAMETER_VECTOR(log_rw);
  PARAMETER_VECTOR(log_ra);

  vector<Type> run = exp(log_trun), escapement = run - harvest;
  vector<Type> kw = exp(log_wesc), ka = exp(log_aesc), rw = exp(log_rw), ra = exp(log_ra);
  vector<Type> gw = lgamma(rw), ga = lgamma(ra), squares(3), counts(3);
  squares.setZero();
  counts.setZero();
  Type f = 0;
  for (int i = 0; i < y.size(); i++) {
    int t = year(i), j = column(i), k = kind(i);
    if (k == 0) {
      Type z = (y(i) - run(t)) / inriver_sd(t);
      f += 0.5 * w(i) * z * z;
    } else if (k < 3) {
      Type mean = escapement(t) / (k == 1 ? kw(j) : ka(j)), r = k == 1 ? rw(j) : ra(j);
      f -= w(i) * (lgamma(y(i) + r) - lgamma(y(i) + 1) - (k == 1 ? gw(j) : ga(j)) + r * log(r / (mean + r)) +
                   y(i) * log(mean / (mean + r)));
    } else {
      Type error = y(i) - log(-log(1 - needed(t, j) / run(t) - held(t, j))) + log_q(k - 3);
      squares(k - 3) += w(i) * error * error;
      counts(k - 3) += w(i);
    }
  }
  f += 0.5 * (counts * log(squares)).sum();
  ADREPORT(run);
  ADREPORT(escapement);
  return f;
}
