DATA_SECTION
  init_int which
  init_vector y(1,6)
PARAMETER_SECTION
  init_number mu
  init_bounded_dev_vector d(1,2,-0.2,0.3,which)
  init_bounded_number log_sd(-50,50)
  random_effects_vector u(1,6)
  sdreport_number total
  sdreport_number sd
  sdreport_vector fitted(1,6)
  objective_function_value f
PROCEDURE_SECTION
  sd = exp(log_sd);
  for (int i = 1; i <= 6; i++) {
    fitted(i) = mu + u(i) + d(1 + i / 4);
    f += log_sd + 0.5 * square(u(i) / sd) + 0.5 * square(y(i) - fitted(i));
  }
  total = exp(mu) * sd;
